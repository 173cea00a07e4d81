// The event loop's lag. In an overload it is most of a request's latency, and no handler sees it.
const beatMs = 10;

// Its reading advances only while the loop is late for a timer, which is when anything that is ready has to wait.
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

  // The reading at the time when a request that is first seen now may have arrived. If the loop has just
  // been blocked for 300 ms and has not been idle since, the request may have sat in its socket for all of them.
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
