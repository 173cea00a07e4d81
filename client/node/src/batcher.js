'use strict';
const { setImmediate } = require('node:timers');
const { toDecision } = require('./decision.js');
const { RefusedError, UnavailableError } = require('./errors.js');
const { parse } = require('./pool.js');

/** @import { Decision } from '../index.js' */
/** @import { Pool } from './pool.js' */
/** @typedef {{ path: '/check' | '/release', json: string, resolve(result: any): void, reject(error: unknown): void }} Call */

// A batch has one call's timeout, so it stays well under the daemon's bounds.
const maxCalls = 64;
const maxBytes = 60 << 10;

const retryAfterMs = 60_000;

// Gathers the checks and releases of one turn of the event loop into POST /batch, as an HTTP call costs far more than a check.
// None waits past the end of its turn, and none is sent again unless the daemon has refused its batch.
class Batcher {
  #pool;
  /** @type {Call[]} the next batch */
  #waiting = [];
  #bytes = 0;
  #singlyUntil = 0;

  /** @param {Pool} pool */
  constructor(pool) {
    this.#pool = pool;
  }

  /** @param {object} body @returns {Promise<Decision>} */
  check(body) {
    return this.#add('/check', JSON.stringify(body));
  }

  /** @param {object} body @returns {Promise<void>} A batch does not say whether the release was invalid. */
  release(body) {
    return this.#add('/release', JSON.stringify(body));
  }

  /** @param {Call['path']} path @param {string} json */
  #add(path, json) {
    const bytes = Buffer.byteLength(json);
    if (this.#waiting.length === maxCalls || this.#bytes + bytes > maxBytes) this.#flush(); // so an oversized call fails alone
    if (this.#waiting.length === 0) setImmediate(() => this.#flush());
    this.#bytes += bytes;
    return new Promise((resolve, reject) => this.#waiting.push({ path, json, resolve, reject }));
  }

  #flush() {
    const calls = this.#waiting;
    [this.#waiting, this.#bytes] = [[], 0];
    if (calls.length < 2 || performance.now() < this.#singlyUntil) return this.#sendSingly(calls);
    this.#sendBatch(calls).catch((error) => {
      if (!(error instanceof RefusedError)) return calls.forEach((call) => call.reject(error));
      // It is an older daemon, or a proxy that passes on only some paths. Nothing was charged.
      this.#singlyUntil = performance.now() + retryAfterMs;
      this.#sendSingly(calls);
    });
  }

  /** @param {Call[]} calls */
  #sendSingly(calls) {
    for (const { path, json, resolve, reject } of calls) {
      this.#pool.post(path, json).then((answer) => (path === '/check' ? toDecision(parse(answer), answer.headers) : undefined)).then(resolve, reject);
    }
  }

  /** @param {Call[]} calls */
  async #sendBatch(calls) {
    const checks = calls.filter((call) => call.path === '/check');
    const releases = calls.filter((call) => call.path === '/release');
    const json = releases.length > 0 ? `{"checks":${list(checks)},"releases":${list(releases)}}` : `{"checks":${list(checks)}}`;
    const { answers } = parse(await this.#pool.post('/batch', json));
    if (answers?.length !== checks.length) throw new UnavailableError("the answer is not a batch's; is the URL a daemon's?");
    for (const release of releases) release.resolve(undefined);
    checks.forEach((check, i) => {
      const answer = answers[i];
      if (answer.status >= 500) check.reject(new UnavailableError(`the daemon answered ${answer.status}`));
      else if (answer.error) check.reject(new RefusedError(answer.status, answer.error, answer.message));
      else check.resolve(toDecision(answer, answer.headers));
    });
  }
}

/** @param {Call[]} calls */
function list(calls) {
  return `[${calls.map((call) => call.json).join()}]`;
}

module.exports = { Batcher };
