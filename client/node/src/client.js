import { Compat } from './compat.js';
import { decide } from './decide.js';
import { Pool } from './pool.js';
import { routeFields } from './route.js';

/** @import { Client as Declared, ClientOptions, Decision, Request } from '../index.js' */

/** @implements {Declared} */
export class Client {
  #pool;
  #compat = new Compat();

  /** @param {string | ClientOptions} options */
  constructor(options = {}) {
    this.#pool = new Pool(typeof options === 'string' ? { url: options } : options);
  }

  /** @param {Request[]} requests */
  check(...requests) {
    return this.#decide('/check', requests);
  }

  /** @param {Request[]} requests */
  peek(...requests) {
    return this.#decide('/check', requests, true);
  }

  /** @param {Request[]} requests */
  charge(...requests) {
    return this.#decide('/charge', requests);
  }

  /** @param {Request[]} requests */
  refund(...requests) {
    return this.#decide('/refund', requests);
  }

  /** @param {string} path @param {Request[]} requests @param {true} [peek] @returns {Promise<Decision>} */
  async #decide(path, requests, peek) {
    if (requests.some((request) => typeof request !== 'object')) {
      throw new TypeError('adaptived: a request is an object, such as { key, policy, cost }');
    }
    const checks = requests.map((request) => ({ ...request, method: undefined, path: undefined, route: undefined }));
    // The daemon reads a lone check fastest.
    const body = checks.length === 1 ? { ...checks[0], peek } : { checks, peek };
    const routed = path === '/check' && requests.find((request) => request?.method || request?.path || request?.route);
    if (!routed) return decide(this.#pool, path, body);
    return this.#compat.call((withRoutes) => decide(this.#pool, path, withRoutes ? { ...body, ...routeFields(routed) } : body));
  }
}
