// What to do about a request, whatever the framework.
import { Breaker } from './breaker.js';
import { Compat } from './compat.js';
import { decide } from './decide.js';
import { RefusedError, UnavailableError } from './errors.js';
import { lagClock } from './lag.js';
import { Pool } from './pool.js';
import { question } from './question.js';
import { Reporter } from './reporter.js';
import { time } from './stopwatch.js';
import { awaitTurn } from './turnstile.js';

/** @import { IncomingMessage, ServerResponse } from 'node:http' */
/** @import { Decision, MiddlewareOptions, Request, Route } from '../index.js' */
/** @import { Admission } from './reporter.js' */
/** @typedef {{ status: number, body: Buffer }} Denial */

const warnEveryMs = 60_000;

/** @template R the framework's request */
export class Guard {
  #options;
  #pool;
  #reporter;
  #compat = new Compat((error) => this.#tell(error));
  #breaker = new Breaker();
  #lag = lagClock();
  #nextWarning = 0;
  /** @type {WeakMap<object, number>} the lag clock at each connection's latest answer, which its next request came after */
  #answered = new WeakMap();

  /** @param {MiddlewareOptions<R>} options */
  constructor(options) {
    if (typeof options !== 'object') throw new TypeError('adaptived: the options are an object, such as { url, policy, key }');
    this.#options = options;
    this.#pool = new Pool(options);
    this.#reporter = new Reporter(options, this.#compat, (error) => this.#tell(error));
  }

  /**
   * Sets the headers, and waits out any delay.
   * @param {R & { ip?: string }} request @param {IncomingMessage} raw @param {ServerResponse} response @param {Route} route
   * @returns {Promise<Denial | 'admitted' | 'gone'>} gone if it has been answered meanwhile, or its client has left
   */
  async judge(request, raw, response, route) {
    const { socket } = raw;
    const arrival = Math.max(this.#lag.readAtArrival(), this.#answered.get(socket) ?? 0);
    const asked = await question(this.#options, request, request.ip, socket.remoteAddress);
    let outcome = await this.#ask(asked, route);
    if (outcome instanceof RefusedError && outcome.code === 'unknown_policy' && typeof this.#options.policy === 'function') {
      this.#tell(outcome);
      outcome = await this.#ask({ ...asked, policy: 'default' }, route); // or an unknown plan would have no limit
    }
    const lagMs = this.#lag.read() - arrival;
    const isGone = () => response.headersSent || socket.destroyed;

    /** @type {Admission} */
    let admission = { policy: asked.policy, tag: '' };
    let delayMs = 0;
    if (outcome instanceof RefusedError) {
      if (isGone()) return 'gone';
      // Failing open here would let a client skip its limit.
      if (outcome.code === 'invalid_key') return deny(response, 400, outcome.code, 0);
      this.#tell(outcome);
      return 'admitted'; // unchecked, and with no report, which would be refused too
    } else if (outcome instanceof Error) {
      this.#tell(outcome);
    } else {
      if (!isGone()) for (const [name, value] of Object.entries(outcome.headers)) response.setHeader(name, value);
      if (!outcome.allowed) return isGone() ? 'gone' : deny(response, 429, outcome.reason, Math.ceil(outcome.retryAfterMs / 1000));
      admission = { policy: outcome.policy, tag: outcome.tag ?? '' };
      delayMs = outcome.delayMs;
    }
    this.#reporter.admit(admission);
    if (delayMs > 0 && !isGone()) await delay(delayMs, response);
    const admitted = performance.now();
    if (!isGone()) await awaitTurn();
    const queuedMs = lagMs + performance.now() - admitted;
    if (isGone()) {
      this.#reporter.cancel(admission, queuedMs, false);
      return 'gone';
    }
    if ('upgrade' in raw && raw.upgrade) {
      this.#reporter.cancel(admission, 0, false);
    } else {
      time(raw, response, (ms, ending) => {
        this.#answered.set(socket, this.#lag.read());
        if (ending === 'cancelled') this.#reporter.cancel(admission, queuedMs + ms, true);
        else this.#reporter.add(admission, queuedMs + ms, ending === 'failed');
      });
    }
    return 'admitted';
  }

  /** @param {Request} asked @param {Route} route @returns {Promise<Decision | Error>} */
  async #ask(asked, route) {
    if (!this.#breaker.allows(performance.now())) return new UnavailableError('the daemon keeps failing, so it was not asked');
    const outcome = await this.#compat
      .call((withRoutes) => decide(this.#pool, '/check', withRoutes ? { ...asked, ...route } : asked))
      .catch((/** @type {Error} */ error) => error);
    // A refusal is an answer. Otherwise one client's bad keys would open the breaker for all.
    this.#breaker.record(!(outcome instanceof UnavailableError), performance.now());
    return outcome;
  }

  /** @param {Error} error */
  #tell(error) {
    const { onError = (cause) => this.#warnSparingly(cause) } = this.#options;
    // Its own failure must end neither a request nor the process.
    Promise.resolve(error).then(onError).catch((cause) => this.#warnSparingly(cause));
  }

  /** @param {unknown} cause */
  #warnSparingly(cause) {
    if (performance.now() < this.#nextWarning) return;
    this.#nextWarning = performance.now() + warnEveryMs;
    process.emitWarning(`a call to adaptived failed, so requests may not get their limits: ${cause}`);
  }
}

/** Ends early if the client leaves. @param {number} ms @param {ServerResponse} response @returns {Promise<void>} */
function delay(ms, response) {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, ms);
    response.once('close', () => resolve(clearTimeout(timer)));
  });
}

/** @param {ServerResponse} response @param {number} status @param {string} reason @param {number} seconds @returns {Denial} */
function deny(response, status, reason, seconds) {
  const message = {
    invalid_key: 'The request does not say whom it is from.',
    blocked: 'This client is blocked.',
    cost_exceeds_limit: 'This request costs more than the limit allows.',
    limited: `Too many requests. Try again in ${seconds} s.`,
  }[reason] ?? `The service is busy. Try again in ${seconds} s.`;
  response.setHeader('content-type', 'application/json');
  return { status, body: Buffer.from(`${JSON.stringify({ error: reason, message, retry_after: seconds })}\n`) };
}
