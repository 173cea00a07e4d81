'use strict';
const { Batcher } = require('./batcher.js');
const { without } = require('./compat.js');
const { toDecision } = require('./decision.js');
const { parse, Pool } = require('./pool.js');

/** @import { ClientOptions } from '../index.js' */
/** @import { Compat } from './compat.js' */

// The daemon's API, which the client and the middleware share.
class Daemon {
  #pool;
  #batcher;
  #compat;

  /** @param {ClientOptions} options @param {Compat} compat */
  constructor(options, compat) {
    this.#pool = new Pool(options);
    this.#batcher = new Batcher(this.#pool);
    this.#compat = compat;
  }

  /** @param {object} body */
  check(body) {
    return this.#compat.call((lacking) => this.#batcher.check(without(body, lacking)));
  }

  /** @param {'/charge' | '/refund'} path @param {object} body */
  adjust(path, body) {
    return this.#compat.call(async (lacking) => {
      const answer = await this.#pool.post(path, JSON.stringify(without(body, lacking)));
      return toDecision(parse(answer), answer.headers);
    });
  }

  /** @param {string} lease @param {number} [status] */
  release(lease, status) {
    return this.#batcher.release({ lease, status });
  }

  /** @param {string} lease */
  async renew(lease) {
    await this.#pool.post('/renew', JSON.stringify({ lease }));
  }
}

/** Says whether a release may have this status. @param {number} status */
function isStatus(status) {
  return Number.isInteger(status) && status >= 100 && status <= 599;
}

module.exports = { Daemon, isStatus };
