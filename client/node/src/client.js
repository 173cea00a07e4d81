import { UnavailableError } from './errors.js';
import { parse, Pool } from './pool.js';

/** @import { Client as Declared, ClientOptions, Decision, Request } from '../index.js' */

/** @implements {Declared} */
export class Client {
  #pool;

  /** @param {string | ClientOptions} options */
  constructor(options = {}) {
    this.#pool = new Pool(typeof options === 'string' ? { url: options } : options);
  }

  /** @param {Request[]} requests */
  check(...requests) {
    return this.#decide('/check', requests);
  }

  /** @param {Request[]} requests */
  peek(...requests) {
    return this.#decide('/check', requests, true);
  }

  /** @param {Request[]} requests */
  charge(...requests) {
    return this.#decide('/charge', requests);
  }

  /** @param {Request[]} requests */
  refund(...requests) {
    return this.#decide('/refund', requests);
  }

  /** @param {string} path @param {Request[]} checks @param {true} [peek] @returns {Promise<Decision>} */
  async #decide(path, checks, peek) {
    if (checks.some((request) => typeof request !== 'object')) {
      throw new TypeError('adaptived: a request is an object, such as { key, policy, cost }');
    }
    // The daemon reads a lone check fastest.
    const answer = await this.#pool.post(path, checks.length === 1 ? { ...checks[0], peek } : { checks, peek });
    const fields = parse(answer);
    if (typeof fields.allowed !== 'boolean') throw new UnavailableError("the answer is not a decision; is the URL a daemon's?");
    const { allowed, reason, policy, limit, remaining, debt = 0, scale, source } = fields;
    const { reset_ms: resetMs, retry_after_ms: retryAfterMs, delay_ms: delayMs } = fields;
    const passedOn = Object.keys(answer.headers).filter((name) => name.includes('ratelimit') || name === 'retry-after');
    const headers = Object.fromEntries(passedOn.map((name) => [name, String(answer.headers[name])]));
    return { allowed, reason, policy, limit, remaining, debt, resetMs, retryAfterMs, delayMs, scale, source, headers };
  }
}
