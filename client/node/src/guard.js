// What to do about a request, whatever the framework.
import { Breaker } from './breaker.js';
import { Client } from './client.js';
import { RefusedError, UnavailableError } from './errors.js';
import { lagClock } from './lag.js';
import { question } from './question.js';
import { Reporter } from './reporter.js';
import { time } from './stopwatch.js';
import { awaitTurn } from './turnstile.js';

/** @import { IncomingMessage, ServerResponse } from 'node:http' */
/** @import { Decision, MiddlewareOptions, Request } from '../index.js' */
/** @typedef {{ status: number, body: Buffer }} Denial */

const warnEveryMs = 60_000;

/** @template R the framework's request */
export class Guard {
  #options;
  #client;
  #reporter;
  #breaker = new Breaker();
  #lag = lagClock();
  #nextWarning = 0;
  /** @type {WeakMap<object, number>} the lag clock at each connection's latest answer, which its next request came after */
  #answered = new WeakMap();

  /** @param {MiddlewareOptions<R>} options */
  constructor(options) {
    if (typeof options !== 'object') throw new TypeError('adaptived: the options are an object, such as { url, policy, key }');
    this.#options = options;
    this.#client = new Client(options);
    this.#reporter = new Reporter(options, (error) => this.#tell(error));
  }

  /**
   * Sets the headers, and waits out any delay.
   * @param {R & { ip?: string }} request @param {IncomingMessage} raw @param {ServerResponse} response
   * @returns {Promise<Denial | 'admitted' | 'gone'>} gone if it has been answered meanwhile, or its client has left
   */
  async judge(request, raw, response) {
    const { socket } = raw;
    const arrival = Math.max(this.#lag.readAtArrival(), this.#answered.get(socket) ?? 0);
    const asked = await question(this.#options, request, request.ip, socket.remoteAddress);
    let outcome = await this.#ask(asked);
    if (outcome instanceof RefusedError && outcome.code === 'unknown_policy' && typeof this.#options.policy === 'function') {
      this.#tell(outcome);
      outcome = await this.#ask({ ...asked, policy: 'default' }); // or an unknown plan would have no limit
    }
    const lagMs = this.#lag.read() - arrival;
    const isGone = () => response.headersSent || socket.destroyed;
    if (isGone()) return 'gone';

    let policy = asked.policy;
    if (outcome instanceof RefusedError) {
      // Failing open here would let a client skip its limit.
      if (outcome.code === 'invalid_key') return deny(response, 400, outcome.code, 0);
      this.#tell(outcome);
      return 'admitted'; // unchecked, and with no report, which would be refused too
    } else if (outcome instanceof Error) {
      this.#tell(outcome);
    } else {
      for (const [name, value] of Object.entries(outcome.headers)) response.setHeader(name, value);
      if (!outcome.allowed) return deny(response, 429, outcome.reason, Math.ceil(outcome.retryAfterMs / 1000));
      if (outcome.delayMs > 0) await delay(outcome.delayMs, response);
      policy = outcome.policy;
    }
    const admitted = performance.now();
    await awaitTurn();
    if (isGone()) return 'gone';
    const queuedMs = lagMs + performance.now() - admitted;
    if (!('upgrade' in raw && raw.upgrade)) {
      time(raw, response, (ms, failed) => {
        this.#answered.set(socket, this.#lag.read());
        this.#reporter.add(policy, queuedMs + ms, failed);
      });
    }
    return 'admitted';
  }

  /** @param {Request} asked @returns {Promise<Decision | Error>} */
  async #ask(asked) {
    if (!this.#breaker.allows(performance.now())) return new UnavailableError('the daemon keeps failing, so it was not asked');
    const outcome = await this.#client.check(asked).catch((/** @type {Error} */ error) => error);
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
