'use strict';
// Measures the event loop's lag. In an overload, lag is most of a request's latency, and no handler sees it.
const tickMs = 10;

// A clock that advances only while the loop is busy and late for a timer, because that is when ready work has to wait.
// Idle time is left out: a process that a serverless platform froze is late too, but has no backlog.
class LagClock {
  #total = 0;
  #due = performance.now() + tickMs;
  #lastLate = 0;
  #idleAtTick = performance.nodeTiming.idleTime;
  /** @type {WeakMap<object, number>} the reading at each connection's latest answer; its next request cannot be older */
  #answered = new WeakMap();

  constructor() {
    setInterval(() => this.#tick(), tickMs).unref();
  }

  read() {
    return this.#total + this.#late();
  }

  /**
   * The reading at the time when a request that is first seen now may have arrived. If the loop has just
   * been blocked for 300 ms and has not been idle since, the request may have sat in its socket for all of them.
   * @param {object} socket
   */
  readAtArrival(socket) {
    return Math.max(this.#total - (this.#idle() > 0 ? 0 : this.#lastLate), this.#answered.get(socket) ?? 0);
  }

  /** @param {object} socket */
  answered(socket) {
    this.#answered.set(socket, this.read());
  }

  #late() {
    const late = performance.now() - this.#due;
    return late > 0 ? Math.max(0, late - Math.max(0, this.#idle() - tickMs)) : 0;
  }

  #idle() {
    return performance.nodeTiming.idleTime - this.#idleAtTick;
  }

  #tick() {
    this.#lastLate = this.#late();
    this.#total += this.#lastLate;
    this.#due = performance.now() + tickMs;
    this.#idleAtTick = performance.nodeTiming.idleTime;
  }
}

/** @type {LagClock | undefined} */
let clock;

/** Gives the process's one clock. */
function lagClock() {
  return (clock ??= new LagClock());
}

module.exports = { lagClock };
