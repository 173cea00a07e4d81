'use strict';
const { randomBytes } = require('node:crypto');
const { hostname } = require('node:os');
const { UnavailableError } = require('./errors.js');
const { Pool } = require('./pool.js');
const { Report } = require('./report.js');

/** @import { ClientOptions } from '../index.js' */
/** @import { Compat } from './compat.js' */
/** @typedef {{ policy: string, tag: string }} Admission */

const everyMs = 50;
const timeoutMs = 1000;
const maxPolicies = 64; // that have a report waiting, before untagged requests are left out

// Sends one report at a time, while there is something to send or a tagged request in flight. It keeps no process alive.
class Reporter {
  #pool;
  #compat;
  #onError;
  #instance = `${hostname().slice(0, 200)}-${randomBytes(5).toString('hex')}`; // the daemon sums what instances have in flight
  #scheduled = false;
  /** @type {Map<string, Report>} by policy */
  #waiting = new Map();
  /** @type {Map<string, Map<string, number>>} by policy and route id; it holds no zeros */
  #inFlight = new Map();

  /** @param {ClientOptions} options @param {Compat} compat @param {(error: Error) => void} onError */
  constructor(options, compat, onError) {
    this.#pool = new Pool({ ...options, timeoutMs }, true);
    this.#compat = compat;
    this.#onError = onError;
  }

  /** Counts a request as in flight. Exactly one call of add or cancel must end it. @param {Admission} admission */
  admit(admission) {
    this.#count(admission, 1);
    this.#schedule();
  }

  /** @param {Admission} admission @param {number} ms @param {boolean} failed */
  add(admission, ms, failed) {
    this.#end(admission)?.add(admission.tag, ms, failed);
  }

  /** @param {Admission} admission @param {number} ms @param {boolean} timed whether its handler ran, and was timed */
  cancel(admission, ms, timed) {
    this.#end(admission)?.cancel(admission.tag, ms, timed);
  }

  /** @param {Admission} admission */
  #end(admission) {
    // Without a tag, the policy's name may have come from a client, so the number of names is bounded.
    if (!admission.tag && !this.#waiting.has(admission.policy) && this.#waiting.size >= maxPolicies) return undefined;
    this.#count(admission, -1);
    const report = this.#reportFor(admission.policy);
    this.#schedule();
    return report;
  }

  /** @param {Admission} admission @param {number} change */
  #count({ policy, tag }, change) {
    if (!tag) return;
    const [id] = tag.split('.', 1);
    const counts = this.#inFlight.get(policy) ?? new Map();
    this.#inFlight.set(policy, counts.set(id, (counts.get(id) ?? 0) + change));
    if (counts.get(id) === 0) counts.delete(id);
    if (counts.size === 0) this.#inFlight.delete(policy);
  }

  /** @param {string} policy */
  #reportFor(policy) {
    const report = this.#waiting.get(policy) ?? new Report();
    this.#waiting.set(policy, report);
    return report;
  }

  #schedule() {
    if (this.#scheduled || this.#waiting.size + this.#inFlight.size === 0) return;
    this.#scheduled = true;
    setTimeout(() => this.#send(), everyMs).unref();
  }

  // A report that fails is dropped, because stale latencies would mislead the controller.
  async #send() {
    // These are sent even if nothing has ended, so that the daemon can tell a hung service from a silent one.
    for (const [policy, counts] of this.#inFlight) this.#reportFor(policy).setInFlight(counts);
    const reports = this.#waiting;
    this.#waiting = new Map();
    for (const [policy, report] of reports) {
      try {
        await this.#compat.call(async (lacking) => {
          const fields = lacking.includes('routes') ? report.fieldsWithoutRoutes() : report.fields();
          if (fields) await this.#pool.post('/report', JSON.stringify({ policy, instance: this.#instance, ...fields }));
        });
      } catch (error) {
        this.#onError(/** @type {Error} */ (error));
        if (error instanceof UnavailableError) break;
      }
    }
    this.#scheduled = false;
    this.#schedule();
  }
}

module.exports = { Reporter };
