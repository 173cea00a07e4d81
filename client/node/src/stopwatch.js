'use strict';
/** @import { IncomingMessage } from 'node:http' */

// Times a request, leaving out the time that it waits for its client's body.
class Stopwatch {
  #total = 0;
  /** @type {number | undefined} while it runs */
  #since = performance.now();

  /** @param {IncomingMessage} request */
  constructor(request) {
    if (request.complete) return;
    // A stream does not say when its reader waits. So if the body is still arriving,
    // the watch pauses from when the application begins to read it until it ends.
    const pause = () => {
      if (!request.readableEnded) [this.#total, this.#since] = [this.read(), undefined];
    };
    if (request.readableFlowing !== null) pause();
    request.once('resume', pause).on('newListener', (event) => event === 'readable' && pause());
    request.once('end', () => (this.#since ??= performance.now()));
  }

  read() {
    return this.#total + (this.#since === undefined ? 0 : performance.now() - this.#since);
  }

  /** @param {number} ms */
  set(ms) {
    this.#total += ms - this.read();
  }
}

module.exports = { Stopwatch };
