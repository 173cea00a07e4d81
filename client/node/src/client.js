'use strict';
const { Compat } = require('./compat.js');
const { Daemon, isStatus } = require('./daemon.js');
const { limitFields } = require('./limits.js');
const { routeFields } = require('./route.js');

/** @import { Client as Declared, ClientOptions, Request } from '../index.js' */

/** @implements {Declared} */
class Client {
  #daemon;

  /** @param {string | ClientOptions} options */
  constructor(options = {}) {
    const compat = new Compat((error) => process.emitWarning(`adaptived: ${error.message}`));
    this.#daemon = new Daemon(typeof options === 'string' ? { url: options } : options, compat);
  }

  /** @param {Request[]} requests */
  async check(...requests) {
    return this.#daemon.check({ ...costs(requests), ...route(requests) });
  }

  /** @param {Request[]} requests */
  async peek(...requests) {
    return this.#daemon.check({ ...costs(requests), ...route(requests), peek: true });
  }

  /** @param {Request[]} requests */
  async charge(...requests) {
    return this.#daemon.adjust('/charge', costs(requests));
  }

  /** @param {Request[]} requests */
  async refund(...requests) {
    return this.#daemon.adjust('/refund', costs(requests));
  }

  /** @param {string | undefined} lease @param {number} [status] */
  async release(lease, status) {
    // In a batch, the daemon would ignore an invalid status without an error.
    if (status !== undefined && !isStatus(status)) throw new TypeError('adaptived: a status is a whole number from 100 to 599');
    if (lease) await this.#daemon.release(lease, status);
  }

  /** @param {string | undefined} lease */
  async renew(lease) {
    if (lease) await this.#daemon.renew(lease);
  }
}

/** Gives the keys, policies and costs of a call. @param {Request[]} requests */
function costs(requests) {
  if (requests.some((request) => typeof request !== 'object')) {
    throw new TypeError('adaptived: a request is an object, such as { key, policy, cost }');
  }
  const noRoute = { method: undefined, path: undefined, route: undefined, preflight: undefined };
  const checks = requests.map((request) => ({ ...request, ...noRoute, limits: limitFields(request?.limits) }));
  return checks.length === 1 ? checks[0] : { checks }; // the daemon reads a lone check fastest
}

/** @param {Request[]} requests */
function route(requests) {
  const routed = requests.find((request) => request?.method || request?.path || request?.route || request?.preflight);
  return routed && { ...routeFields(routed), preflight: routed.preflight || undefined };
}

module.exports = { Client };
