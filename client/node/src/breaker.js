'use strict';
const failuresToOpen = 5; // in a row
const trialEveryMs = 1000;

// Spares requests the wait for a daemon that keeps failing. While it is open,
// one request in each trialEveryMs still asks, and any answer closes it.
class Breaker {
  #failures = 0;
  #nextTrial = 0;
  /** @type {Error | undefined} */
  #last;

  /** @param {number} now */
  allows(now) {
    if (this.#failures < failuresToOpen) return true;
    if (now < this.#nextTrial) return false;
    this.#nextTrial = now + trialEveryMs;
    return true;
  }

  /** @param {Error | undefined} failure the checks of one batch share theirs, which counts once @param {number} now */
  record(failure, now) {
    if (!failure) this.#failures = 0;
    else if (failure !== this.#last) this.#failures++;
    this.#last = failure;
    this.#nextTrial = now + trialEveryMs;
  }
}

module.exports = { Breaker };
