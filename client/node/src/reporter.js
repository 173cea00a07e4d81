import { hostname } from 'node:os';
import { UnavailableError } from './errors.js';
import { Pool } from './pool.js';

/** @import { ClientOptions } from '../index.js' */

const everyMs = 50;
const timeoutMs = 1000;
const maxLatencies = 4096; // in a report; beyond that it holds a fair sample
const maxPolicies = 64; // that have a report waiting

// Sends one report at a time, and keeps no process alive.
export class Reporter {
  #pool;
  #onError;
  #instance = hostname();
  #scheduled = false;
  /** @type {Map<string, { latencies: number[], requests: number, errors: number }>} by policy */
  #waiting = new Map();

  /** @param {ClientOptions} options @param {(error: Error) => void} onError */
  constructor(options, onError) {
    this.#pool = new Pool({ ...options, timeoutMs }, true);
    this.#onError = onError;
  }

  /** @param {string} policy @param {number} ms @param {boolean} failed */
  add(policy, ms, failed) {
    if (!this.#waiting.has(policy) && this.#waiting.size === maxPolicies) return;
    const report = this.#waiting.get(policy) ?? { latencies: [], requests: 0, errors: 0 };
    this.#waiting.set(policy, report);
    report.requests++;
    if (failed) report.errors++;
    const place = report.requests <= maxLatencies ? report.requests - 1 : Math.floor(Math.random() * report.requests);
    if (place < maxLatencies) report.latencies[place] = Math.round(ms * 1000) / 1000;
    this.#schedule();
  }

  #schedule() {
    if (this.#scheduled || this.#waiting.size === 0) return;
    this.#scheduled = true;
    setTimeout(() => this.#send(), everyMs).unref();
  }

  // What fails is dropped: old news would mislead the controller.
  async #send() {
    const reports = this.#waiting;
    this.#waiting = new Map();
    for (const [policy, { latencies, requests, errors }] of reports) {
      const sampled = requests > latencies.length ? { requests } : {}; // the first release's daemons refuse the field
      try {
        await this.#pool.post('/report', { policy, instance: this.#instance, latencies_ms: latencies, errors, ...sampled });
      } catch (error) {
        this.#onError(/** @type {Error} */ (error));
        if (error instanceof UnavailableError) break;
      }
    }
    this.#scheduled = false;
    this.#schedule();
  }
}
