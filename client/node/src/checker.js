'use strict';
const { Breaker } = require('./breaker.js');
const { RefusedError, UnavailableError } = require('./errors.js');
const { releasesOf } = require('./lease.js');

/** @import { Decision } from '../index.js' */
/** @import { Daemon } from './daemon.js' */
/** @import { Check } from './check.js' */

// Longer limits could take a check past the daemon's bound on a body, which may close the connection without an answer.
const maxLimits = 4096;

// Makes a middleware's checks. The policy and the limits may come from the request, so failing open
// on an invalid one would let a client skip its limit. The check is repeated with the defaults instead.
class Checker {
  #daemon;
  #choosesPolicy;
  #onError;
  #breaker = new Breaker();

  /** @param {Daemon} daemon @param {boolean} choosesPolicy whether a function gives the policy @param {(error: Error) => void} onError */
  constructor(daemon, choosesPolicy, onError) {
    this.#daemon = daemon;
    this.#choosesPolicy = choosesPolicy;
    this.#onError = onError;
  }

  /** @param {Check} check @returns {Promise<Decision | Error>} */
  async ask(check) {
    if (!this.#breaker.allows(performance.now())) return new UnavailableError('the daemon keeps failing, so it was not asked');
    const releases = releasesOf(check.key);
    if (releases) await releases;
    try {
      const decision = await this.#send(check);
      this.#breaker.record(undefined, performance.now());
      return decision;
    } catch (error) {
      // A rejected check counts as a success, or one client's invalid keys could open the breaker for everyone.
      this.#breaker.record(error instanceof UnavailableError ? error : undefined, performance.now());
      const fallback = error instanceof RefusedError && this.#fallback(check, error);
      if (!fallback) return /** @type {Error} */ (error);
      this.#onError(error);
      return this.ask(fallback);
    }
  }

  /** @param {Check} check */
  #send(check) {
    if (check.limits && JSON.stringify(check.limits).length > maxLimits) {
      throw new RefusedError(400, 'invalid_limits', `the limits are longer than ${maxLimits} characters`);
    }
    return this.#daemon.check(check);
  }

  /** @param {Check} check @param {RefusedError} error @returns {Check | undefined} */
  #fallback(check, { status, code }) {
    if (code === 'unknown_policy') {
      return this.#choosesPolicy && check.policy !== 'default' ? { ...check, policy: 'default', limits: undefined } : undefined;
    }
    return status === 400 && code !== 'invalid_key' && check.limits !== undefined ? { ...check, limits: undefined } : undefined;
  }
}

module.exports = { Checker };
