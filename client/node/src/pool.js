'use strict';
const { Connection } = require('./connection.js');
const { RefusedError, UnavailableError } = require('./errors.js');
const { requestWriter } = require('./http.js');

/** @import { ClientOptions } from '../index.js' */
/** @import { Answer } from './http.js' */

const maxConnections = 256;
const idleMs = 60_000; // the daemon closes them after 120 s

// A timeout is ten short timers in a row, so that a stall of this process uses up at most a tenth of it.
// With one timer, checks would fail open in an overload, just when they are needed.
const timeoutParts = 10;

// Kept connections to one daemon.
class Pool {
  #url;
  #tls;
  #write;
  #timeoutMs;
  #background;
  /** @type {{ connection: Connection, expires: number }[]} */
  #idle = [];
  #answers = 0;
  #busy = 0; // calls that have a connection
  /** @type {{ resolve(turn: undefined): void, reject(error: Error): void }[]} calls that wait for one; each belongs to a request that the server has open */
  #waiting = [];

  /** @param {ClientOptions} options @param {boolean} background whether the process may end during a call */
  constructor({ url = 'http://127.0.0.1:8080', token, timeoutMs = 150, tls }, background = false) {
    if (!/^https?:\/\//.test(url) || !URL.canParse(url)) {
      throw new TypeError('adaptived: the url must be like http://127.0.0.1:8080');
    }
    if (!(timeoutMs > 0 && timeoutMs <= 3_600_000)) throw new TypeError('adaptived: timeoutMs must be above 0, and at most an hour');
    this.#url = new URL(url);
    this.#tls = tls;
    this.#write = requestWriter(this.#url, token);
    this.#timeoutMs = timeoutMs;
    this.#background = background;
  }

  /** Gives a success or a denial, and throws for anything else. @param {string} path @param {string} json */
  async post(path, json) {
    const answer = await this.#exchange(this.#write(path, json)).catch((/** @type {Error} */ cause) => {
      throw new UnavailableError(`no answer from the daemon: ${cause.message || cause}`, { cause });
    });
    if (answer.status < 300 || answer.status === 429) return answer;
    if (answer.status >= 500) throw new UnavailableError(`the daemon's address answered ${answer.status}`);
    const { error = 'unknown', message = "the answer is not a daemon's" } = parse(answer);
    throw new RefusedError(answer.status, error, message);
  }

  /** Waiting for a connection is outside the timeout, or a flood would fail open. @param {string} request */
  async #exchange(request) {
    if (this.#busy < maxConnections) this.#busy++;
    else await new Promise((resolve, reject) => this.#waiting.push({ resolve, reject }));
    let timer;
    try {
      const connection = this.#reuse() ?? new Connection(this.#url, this.#tls);
      timer = this.#startTimeout(connection);
      const answer = await connection.exchange(request);
      this.#answers++;
      this.#idle.push({ connection, expires: performance.now() + idleMs });
      return answer;
    } finally {
      clearInterval(timer);
      const next = this.#waiting.shift();
      if (next) next.resolve(undefined);
      else this.#busy--;
    }
  }

  /** @param {Connection} connection */
  #startTimeout(connection) {
    const answers = this.#answers;
    let parts = timeoutParts;
    const timer = setInterval(() => {
      if (--parts > 0) return;
      const error = new Error('timed out');
      connection.close(error);
      // If the daemon has answered nobody meanwhile, the calls that wait would only time out in turn.
      if (answers === this.#answers) for (const call of this.#waiting.splice(0)) call.reject(error);
    }, this.#timeoutMs / timeoutParts);
    return this.#background ? timer.unref() : timer;
  }

  #reuse() {
    for (let idle; (idle = this.#idle.pop()); idle.connection.close()) {
      if (idle.connection.isOpen && performance.now() < idle.expires) return idle.connection;
    }
    return undefined;
  }
}

/** Gives an answer's JSON fields, and none for a proxy's page. @param {Answer} answer */
function parse(answer) {
  try {
    return JSON.parse(answer.body) ?? {};
  } catch {
    return {};
  }
}

module.exports = { Pool, parse };
