const failuresToOpen = 5; // in a row
const trialEveryMs = 1000;

// Spares requests the wait for a daemon that keeps failing. While it is open,
// one request in each trialEveryMs still asks, and any answer closes it.
export class Breaker {
  #failures = 0;
  #nextTrial = 0;

  /** @param {number} now */
  allows(now) {
    if (this.#failures < failuresToOpen) return true;
    if (now < this.#nextTrial) return false;
    this.#nextTrial = now + trialEveryMs;
    return true;
  }

  /** @param {boolean} answered @param {number} now */
  record(answered, now) {
    this.#failures = answered ? 0 : this.#failures + 1;
    this.#nextTrial = now + trialEveryMs;
  }
}
