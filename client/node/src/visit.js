'use strict';
const { lagClock } = require('./lag.js');
const { Stopwatch } = require('./stopwatch.js');

/** @import { IncomingMessage, ServerResponse } from 'node:http' */
/** @import { Lease } from './lease.js' */
/** @import { Admission, Reporter } from './reporter.js' */

// Node shows that a handler has ended only when it answers. After its client has left it may never answer, so we wait this long.
const abandonedMs = 5000;

const visitKey = Symbol('adaptived.visit');

// One admitted request, shared by all the middlewares that check it. It watches the response:
// when the answer begins it reports the request, once, and when the answer ends it releases the leases.
class Visit {
  #request;
  #response;
  #socket;
  #stopwatch;
  /** @type {{ reporter: Reporter, admission: Admission } | undefined} who will report the latency */
  #timing;
  /** @type {Lease[]} one for each middleware at most */
  #leases = [];
  #begun = false;
  #bodyBytes = 0;
  /** @type {NodeJS.Timeout | undefined} */
  #abandonment;
  #onClose = () => this.#closed();
  /** @type {import('node:events').EventEmitter} */
  #connection;

  /** @param {ServerResponse & { [visitKey]?: Visit }} response */
  static of(response) {
    return response[visitKey];
  }

  /** @param {IncomingMessage} request @param {ServerResponse & { [visitKey]?: Visit }} response */
  constructor(request, response) {
    this.#request = request;
    this.#response = response;
    this.#socket = request.socket;
    this.#stopwatch = new Stopwatch(request);
    response[visitKey] = this;

    // A pipelined request's response has no socket yet, and is not told if that closes.
    this.#connection = response.socket === null ? this.#socket.setMaxListeners(0) : response;
    this.#connection.on('close', this.#onClose);

    // The finish event would wait for the client to read everything.
    const { write, end, flushHeaders, destroy } = response;
    response.write = observed(write, (chunk, encoding) => this.#wrote(chunk, encoding));
    response.flushHeaders = observed(flushHeaders, () => this.#wrote(''));
    response.end = observed(end, () => this.end(response.statusCode));
    response.destroy = observed(destroy, () => this.end(this.#status()));
  }

  elapsedMs() {
    return this.#stopwatch.read();
  }

  /**
   * Chooses which middleware reports the latency: the innermost one with a tag, or else the outermost. A WebSocket has no latency.
   * @param {Reporter} reporter @param {Admission} admission @param {number} elapsedMs the request's latency so far
   */
  time(reporter, admission, elapsedMs) {
    this.#stopwatch.set(elapsedMs);
    if (isUpgrade(this.#request) || (this.#timing && !admission.tag)) return reporter.cancel(admission, 0, false);
    this.stopTiming();
    this.#timing = { reporter, admission };
  }

  // Ends the admission that is being timed, with no latency.
  stopTiming() {
    this.#timing?.reporter.cancel(this.#timing.admission, 0, false);
    this.#timing = undefined;
  }

  /** @param {Lease} lease */
  hold(lease) {
    this.#leases.push(lease);
  }

  /** Ends a request whose handler has ended. @param {number} [status] the one that it gave, if any */
  end(status) {
    this.#report();
    this.#release(status);
  }

  // Ends a request whose handler will never run.
  drop() {
    this.#timing?.reporter.cancel(this.#timing.admission, this.elapsedMs(), false);
    this.#timing = undefined;
    this.#release(this.#status() ?? 503);
  }

  /** @param {any} chunk @param {any} [encoding] */
  #wrote(chunk, encoding) {
    this.#begun = true;
    this.#report();
    if (this.#leases.length === 0) return;
    // With a Content-Length, the client has its whole answer before end is called.
    this.#bodyBytes += typeof chunk === 'string' ? Buffer.byteLength(chunk, encoding) : (chunk?.byteLength ?? 0);
    const isWhole = this.#bodyBytes >= Number(this.#response.getHeader('content-length'));
    if (isWhole || this.#socket.destroyed) this.#release(this.#response.statusCode);
  }

  #closed() {
    if (this.#begun) return this.#release(this.#response.statusCode);
    if (isUpgrade(this.#request)) return this.#release(this.#socket.bytesWritten > 0 ? 101 : undefined);
    const waitedMs = this.elapsedMs();
    this.#abandonment = setTimeout(() => {
      this.#stopwatch.set(waitedMs);
      this.#report(true);
      this.#release(this.#status());
    }, this.#request.complete ? abandonedMs : 0).unref();
  }

  #status() {
    return this.#response.headersSent ? this.#response.statusCode : undefined;
  }

  #report(hasLeft = this.#socket.destroyed) {
    if (!this.#timing) return;
    const { reporter, admission } = this.#timing;
    this.#timing = undefined;
    lagClock().answered(this.#socket);
    if (hasLeft) reporter.cancel(admission, this.elapsedMs(), true);
    else reporter.add(admission, this.elapsedMs(), this.#response.statusCode >= 500);
  }

  /** @param {number | undefined} status */
  #release(status) {
    clearTimeout(this.#abandonment);
    this.#connection.off('close', this.#onClose);
    for (const lease of this.#leases.splice(0)) lease.release(status);
  }
}

/** @template {Function} F @param {F} method @param {(first?: unknown, second?: unknown) => void} before @returns {F} */
function observed(method, before) {
  return /** @type {any} */ (/** @this {unknown} @param {unknown[]} args */ function (...args) {
    before(args[0], args[1]);
    return Reflect.apply(method, this, args);
  });
}

/** @param {IncomingMessage & { upgrade?: boolean }} request */
function isUpgrade(request) {
  return Boolean(request.upgrade);
}

module.exports = { Visit, isUpgrade };
