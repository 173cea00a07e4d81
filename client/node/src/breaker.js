'use strict';
const failuresToOpen = 5; // in a row
const probeEveryMs = 1000;

// Spares requests the wait for a daemon that keeps failing. While it is open,
// one request in each probeEveryMs still asks, and any answer closes it.
class Breaker {
  #failures = 0;
  #nextProbe = 0;
  /** @type {Error | undefined} */
  #last;

  /** @param {number} now */
  allows(now) {
    if (this.#failures < failuresToOpen) return true;
    if (now < this.#nextProbe) return false;
    this.#nextProbe = now + probeEveryMs;
    return true;
  }

  /** @param {Error | undefined} failure the checks of a batch share one error, which counts once @param {number} now */
  record(failure, now) {
    if (!failure) this.#failures = 0;
    else if (failure !== this.#last) this.#failures++;
    this.#last = failure;
    this.#nextProbe = now + probeEveryMs;
  }
}

module.exports = { Breaker };
