'use strict';
const { Breaker } = require('./breaker.js');
const { RefusedError, UnavailableError } = require('./errors.js');
const { releasesOf } = require('./lease.js');

/** @import { Decision } from '../index.js' */
/** @import { Daemon } from './daemon.js' */
/** @import { Question } from './question.js' */

// Longer limits could take a check past the daemon's bound on a body, which may close the connection without an answer.
const maxLimits = 4096;

// Makes a middleware's checks. An end client may have a say in the policy and the limits,
// so a fault in either leads to a plainer check, and not to failing open.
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

  /** @param {Question} question @returns {Promise<Decision | Error>} */
  async ask(question) {
    if (!this.#breaker.allows(performance.now())) return new UnavailableError('the daemon keeps failing, so it was not asked');
    const releases = releasesOf(question.key);
    if (releases) await releases;
    try {
      const decision = await this.#check(question);
      this.#breaker.record(undefined, performance.now());
      return decision;
    } catch (error) {
      // A refusal is an answer. Otherwise one client's bad keys would open the breaker for all.
      this.#breaker.record(error instanceof UnavailableError ? error : undefined, performance.now());
      const plainer = error instanceof RefusedError && this.#plainer(question, error);
      if (!plainer) return /** @type {Error} */ (error);
      this.#onError(error);
      return this.ask(plainer);
    }
  }

  /** @param {Question} question */
  #check(question) {
    if (question.limits && JSON.stringify(question.limits).length > maxLimits) {
      throw new RefusedError(400, 'invalid_limits', `the limits are longer than ${maxLimits} characters`);
    }
    return this.#daemon.check(question);
  }

  /** @param {Question} question @param {RefusedError} error @returns {Question | undefined} */
  #plainer(question, { status, code }) {
    if (code === 'unknown_policy') {
      return this.#choosesPolicy && question.policy !== 'default' ? { ...question, policy: 'default', limits: undefined } : undefined;
    }
    return status === 400 && code !== 'invalid_key' && question.limits !== undefined ? { ...question, limits: undefined } : undefined;
  }
}

module.exports = { Checker };
