'use strict';
// Kept connections to one daemon.
const http = require('node:http');
const https = require('node:https');
const { RefusedError, UnavailableError } = require('./errors.js');

/** @import { ClientOptions } from '../index.js' */
/** @typedef {{ status: number, headers: http.IncomingHttpHeaders, body: string }} Answer */

const maxAnswer = 1 << 20; // a full batch, with the longest leases
const maxConnections = 256;
const idleMs = 60_000; // the daemon closes them after 120 s

// A timeout is ten short timers in a row, so that a stall of this process uses up at most a tenth of it.
// With one timer, checks would fail open in an overload, just when they are needed.
const timeoutParts = 10;

class Pool {
  #url;
  #timeoutMs;
  #background;
  #protocol;
  #agent;
  #answers = 0;
  /** @type {http.OutgoingHttpHeaders} */
  #headers = { 'content-type': 'application/json' };

  /** @param {ClientOptions} options @param {boolean} background whether the process may end during a call */
  constructor({ url = 'http://127.0.0.1:8080', token, timeoutMs = 150, tls }, background = false) {
    if (!/^https?:\/\//.test(url) || !URL.canParse(url)) {
      throw new TypeError('adaptived: the url must be like http://127.0.0.1:8080');
    }
    if (!(timeoutMs > 0 && timeoutMs <= 3_600_000)) throw new TypeError('adaptived: timeoutMs must be above 0, and at most an hour');
    if (token) {
      this.#headers.authorization = `Bearer ${token}`;
      http.validateHeaderValue('authorization', this.#headers.authorization);
    }
    this.#url = String(url).replace(/\/+$/, '');
    this.#timeoutMs = timeoutMs;
    this.#background = background;
    this.#protocol = this.#url.startsWith('https:') ? https : http;
    this.#agent = new this.#protocol.Agent({ ...tls, keepAlive: true, maxSockets: maxConnections, maxFreeSockets: maxConnections, timeout: idleMs });
  }

  /** Gives a success or a denial, and throws for anything else. @param {string} path @param {string} json */
  async post(path, json) {
    const answer = await this.#exchange(path, json).catch((/** @type {Error} */ cause) => {
      throw new UnavailableError(`no answer from the daemon: ${cause.message || cause}`, { cause });
    });
    if (answer.status < 300 || answer.status === 429) return answer;
    if (answer.status >= 500) throw new UnavailableError(`the daemon's address answered ${answer.status}`);
    const { error = 'unknown', message = "the answer is not a daemon's" } = parse(answer);
    throw new RefusedError(answer.status, error, message);
  }

  /** @param {string} path @param {string} text @returns {Promise<Answer>} */
  #exchange(path, text) {
    return new Promise((resolve, reject) => {
      const request = this.#protocol.request(this.#url + path, { method: 'POST', agent: this.#agent, headers: this.#headers });
      const fail = (/** @type {Error} */ error) => {
        clearInterval(timer);
        reject(error);
        request.destroy();
      };
      let parts = timeoutParts;
      let answers = this.#answers;
      const timer = setInterval(() => {
        // Waiting for a connection does not count while the daemon answers, or a flood would fail open.
        const queued = !request.socket && answers !== this.#answers;
        answers = this.#answers;
        if (queued) parts = timeoutParts;
        else if (--parts === 0) fail(new Error('timed out'));
      }, this.#timeoutMs / timeoutParts).unref();
      if (this.#background) request.on('socket', (socket) => socket.unref());
      request.on('error', fail).on('response', (response) => {
        let body = '';
        response.setEncoding('utf8').on('error', fail);
        response.on('data', (more) => (body += more).length > maxAnswer && fail(new Error('the answer is too large')));
        response.on('end', () => {
          clearInterval(timer);
          this.#answers++;
          resolve({ status: response.statusCode ?? 0, headers: response.headers, body });
        });
      });
      request.end(text);
    });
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
