// The event loop's lag. In an overload it is most of a request's latency, and no handler sees it.
const beatMs = 10;

// Runs only while the loop is late for a timer, which is when whatever is ready has to wait.
class LagClock {
  #total = 0;
  #due = performance.now() + beatMs;
  #lastLate = 0;
  #idleAtBeat = 0;

  constructor() {
    setInterval(() => this.#beat(), beatMs).unref();
  }

  read() {
    return this.#total + this.#late();
  }

  // What the clock read when a request that is first seen now may have arrived.
  // If the loop has not rested since it was last late, that is before the delay.
  readAtArrival() {
    return this.#total - (performance.nodeTiming.idleTime > this.#idleAtBeat ? 0 : this.#lastLate);
  }

  #late() {
    return Math.max(0, performance.now() - this.#due);
  }

  #beat() {
    this.#lastLate = this.#late();
    this.#total += this.#lastLate;
    this.#due = performance.now() + beatMs;
    this.#idleAtBeat = performance.nodeTiming.idleTime;
  }
}

/** @type {LagClock | undefined} */
let clock;

/** Gives the process's one clock. */
export function lagClock() {
  return (clock ??= new LagClock());
}
