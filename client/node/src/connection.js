'use strict';
const net = require('node:net');
const tls = require('node:tls');
const { readAnswer } = require('./http.js');

/** @import { Answer } from './http.js' */

// One connection to the daemon, which carries one call at a time.
class Connection {
  #socket;
  /** @type {{ resolve(answer: Answer): void, reject(error: Error): void } | undefined} */
  #call;
  /** @type {Buffer | undefined} the answer so far */
  #received;

  /** @param {URL} url @param {tls.ConnectionOptions} [tlsOptions] */
  constructor(url, tlsOptions) {
    const host = url.hostname.replace(/^\[|\]$/g, '');
    this.#socket = url.protocol === 'https:'
      ? tls.connect({ servername: net.isIP(host) ? undefined : host, ...tlsOptions, host, port: Number(url.port || 443) })
      : net.connect({ host, port: Number(url.port || 80) });
    this.#socket.setNoDelay().unref(); // the timer of a call decides whether it keeps the process alive
    this.#socket.on('data', (more) => this.#receive(more));
    this.#socket.on('error', (error) => this.close(error));
    this.#socket.on('end', () => this.close());
  }

  get isOpen() {
    return !this.#socket.destroyed;
  }

  /** @param {string} request @returns {Promise<Answer>} */
  exchange(request) {
    return new Promise((resolve, reject) => {
      this.#call = { resolve, reject };
      this.#socket.write(request);
    });
  }

  /** @param {Error} [error] for the call that is under way, if any */
  close(error) {
    this.#socket.destroy();
    this.#call?.reject(error ?? new Error('it closed the connection'));
    this.#call = undefined;
  }

  /** @param {Buffer} more */
  #receive(more) {
    if (!this.#call) return this.close();
    this.#received = this.#received ? Buffer.concat([this.#received, more]) : more;
    try {
      const answer = readAnswer(this.#received);
      if (!answer) return;
      this.#call.resolve(answer);
      this.#call = this.#received = undefined;
      if (answer.headers.connection?.toLowerCase() === 'close') this.close();
    } catch (error) {
      this.close(/** @type {Error} */ (error));
    }
  }
}

module.exports = { Connection };
