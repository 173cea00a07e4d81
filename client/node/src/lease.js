'use strict';
const { isStatus } = require('./daemon.js');
const { RefusedError, UnavailableError } = require('./errors.js');

/** @import { Daemon } from './daemon.js' */

const retriesAfterMs = [100, 1000];

/** @type {Map<string, Promise<unknown>>} by key, for the whole process; an entry lasts for one call's timeout at most */
const releasing = new Map();

/**
 * Gives the key's releases that are under way, for its next check to wait on. A release is sent at the same moment as the
 * answer, so the client's next request could otherwise overtake it, and be refused for a request that has ended.
 * @param {string} key
 */
function releasesOf(key) {
  return releasing.get(key);
}

// One request's lease, which is renewed until it is released. It keeps no process alive.
class Lease {
  #daemon;
  #onError;
  #key;
  #text;
  #renewal;
  #released = false;

  /** @param {Daemon} daemon @param {(error: Error) => void} onError @param {string} key @param {string} text @param {number} ms until it expires */
  constructor(daemon, onError, key, text, ms) {
    this.#daemon = daemon;
    this.#onError = onError;
    this.#key = key;
    this.#text = text;
    this.#renewal = setInterval(() => this.#renew(), Math.min(ms / 3, 2 ** 31 - 1)).unref();
  }

  /** @param {number} [status] without one, an attempt stays counted */
  release(status) {
    this.#released = true;
    clearInterval(this.#renewal);
    // Node sends statuses up to 999. The daemon would reject those, and keep the lease.
    const sent = this.#send(isStatus(Number(status)) ? Number(status) : undefined, 0);
    const all = Promise.all([releasing.get(this.#key), sent]).then(() => {
      if (releasing.get(this.#key) === all) releasing.delete(this.#key);
    });
    releasing.set(this.#key, all);
  }

  /** Resolves after the first try. If that fails, it retries in the background. @param {number | undefined} status @param {number} retries so far */
  #send(status, retries) {
    return this.#daemon.release(this.#text, status).catch((error) => {
      if (error instanceof UnavailableError && retries < retriesAfterMs.length) {
        setTimeout(() => this.#send(status, retries + 1), retriesAfterMs[retries]).unref();
      } else {
        this.#onError(error);
      }
    });
  }

  #renew() {
    this.#daemon.renew(this.#text).catch((error) => {
      if (error instanceof RefusedError && error.code === 'lease_ended') clearInterval(this.#renewal);
      if (!this.#released) this.#onError(error);
    });
  }
}

module.exports = { Lease, releasesOf };
