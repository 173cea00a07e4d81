'use strict';
const { isStatus } = require('./daemon.js');
const { RefusedError, UnavailableError } = require('./errors.js');

/** @import { Daemon } from './daemon.js' */

const retriesAfterMs = [100, 1000];

/** @type {Map<string, Promise<unknown>>} by key, for the whole process; an entry lasts for one call's timeout at most */
const releasing = new Map();

/**
 * Gives what a key's next check must wait for, if anything. A release leaves at the same moment as its
 * answer, and the client's next request must find its place free and its failed attempt counted.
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

  /** @param {Daemon} daemon @param {(error: Error) => void} onError @param {string} key @param {string} text @param {number} ms until it lapses */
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
    // Node sends statuses up to 999. The daemon would refuse those, and keep the place.
    const sent = this.#send(isStatus(Number(status)) ? Number(status) : undefined, 0);
    const all = Promise.all([releasing.get(this.#key), sent]).then(() => {
      if (releasing.get(this.#key) === all) releasing.delete(this.#key);
    });
    releasing.set(this.#key, all);
  }

  /** Ends with the first try, and repeats a failed one in the background. @param {number | undefined} status @param {number} retries so far */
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
