// What to do about a request, whatever the framework.
import { setTimeout as sleep } from 'node:timers/promises';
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

  /** @param {MiddlewareOptions<R>} options */
  constructor(options) {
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
    const arrival = this.#lag.readAtArrival();
    const asked = await question(this.#options, request, request.ip ?? raw.socket.remoteAddress);
    const outcome = await this.#ask(asked);
    const lagMs = this.#lag.read() - arrival;
    const isGone = () => response.headersSent || raw.socket.destroyed;
    if (isGone()) return 'gone';

    let policy = asked.policy;
    if (outcome instanceof Error) {
      const refused = outcome instanceof RefusedError;
      // Failing open here would let a client skip its limit.
      if (refused && outcome.code === 'invalid_key') return deny(response, 400, outcome.code, 0);
      this.#tell(outcome);
      if (refused) return 'admitted'; // its report would be refused too
    } else {
      for (const [name, value] of Object.entries(outcome.headers)) response.setHeader(name, value);
      if (!outcome.allowed) return deny(response, 429, outcome.reason, Math.ceil(outcome.retryAfterMs / 1000));
      if (outcome.delayMs > 0) await sleep(outcome.delayMs, undefined, { ref: false });
      policy = outcome.policy;
    }
    const admitted = performance.now();
    await awaitTurn();
    if (isGone()) return 'gone';
    const queuedMs = lagMs + performance.now() - admitted;
    if (raw.headers.upgrade?.toLowerCase() !== 'websocket') {
      time(raw, response, (ms, failed) => this.#reporter.add(policy, queuedMs + ms, failed));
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
    try {
      onError(error);
    } catch (cause) { // it must end neither a request nor the process
      this.#warnSparingly(cause);
    }
  }

  /** @param {unknown} cause */
  #warnSparingly(cause) {
    if (performance.now() < this.#nextWarning) return;
    this.#nextWarning = performance.now() + warnEveryMs;
    process.emitWarning(`adaptived cannot be used, so requests may go unchecked: ${cause}`);
  }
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
