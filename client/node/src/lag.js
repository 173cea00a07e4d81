'use strict';
// The event loop's lag. In an overload it is most of a request's latency, and no handler sees it.
const beatMs = 10;

// Its reading advances only while the loop is busy and late for a timer, which is when anything that is ready has to wait.
// A loop that is late because its process was frozen while idle, as on a serverless platform, has no backlog.
class LagClock {
  #total = 0;
  #due = performance.now() + beatMs;
  #lastLate = 0;
  #idleAtBeat = performance.nodeTiming.idleTime;
  /** @type {WeakMap<object, number>} the reading at each connection's latest answer, which its next request came after */
  #answered = new WeakMap();

  constructor() {
    setInterval(() => this.#beat(), beatMs).unref();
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
    return late > 0 ? Math.max(0, late - Math.max(0, this.#idle() - beatMs)) : 0;
  }

  #idle() {
    return performance.nodeTiming.idleTime - this.#idleAtBeat;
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
function lagClock() {
  return (clock ??= new LagClock());
}

module.exports = { lagClock };
