'use strict';
// The part of the middleware that is the same in every framework.
const { Checker } = require('./checker.js');
const { Compat } = require('./compat.js');
const { Daemon } = require('./daemon.js');
const { errorHandler, RefusedError } = require('./errors.js');
const { Visit } = require('./visit.js');
const { lagClock } = require('./lag.js');
const { Lease } = require('./lease.js');
const { buildCheck } = require('./check.js');
const { refusal, usualRefusal } = require('./refusal.js');
const { Reporter } = require('./reporter.js');
const { awaitTurn } = require('./scheduler.js');

/** @import { IncomingMessage, ServerResponse } from 'node:http' */
/** @import { Decision, MiddlewareOptions, Route } from '../index.js' */
/** @import { Answer } from './refusal.js' */
/** @typedef {Answer | 'admitted' | 'gone'} Verdict gone if the request has been answered meanwhile, or its client has left */

const decisionKey = Symbol('adaptived.decision');

/** @param {object & { [decisionKey]?: Decision }} request */
function decisionOf(request) {
  return request[decisionKey];
}

/** @template {object} R the framework's request */
class Guard {
  #options;
  #onError;
  #daemon;
  #checker;
  #reporter;
  #lag = lagClock();

  /** @param {MiddlewareOptions<R>} options */
  constructor(options) {
    if (typeof options !== 'object') throw new TypeError('adaptived: the options are an object, such as { url, policy, key }');
    this.#options = options;
    this.#onError = errorHandler(options.onError);
    const compat = new Compat(this.#onError);
    this.#daemon = new Daemon(options, compat);
    this.#checker = new Checker(this.#daemon, typeof options.policy === 'function', this.#onError);
    this.#reporter = new Reporter(options, compat, this.#onError);
  }

  /**
   * Checks a request, sets the headers, and waits out any delay. It rejects only if one of the application's functions fails.
   * @param {R & { ip?: string, [decisionKey]?: Decision }} request @param {IncomingMessage} raw @param {ServerResponse} response
   * @param {Route} route @returns {Promise<Verdict>}
   */
  async check(request, raw, response, route) {
    const { socket } = raw;
    const isGone = () => response.headersSent || response.destroyed || socket.destroyed;
    const outer = Visit.of(response);
    const earlierMs = outer?.elapsedMs() ?? 0;
    const arrival = outer ? this.#lag.read() : this.#lag.readAtArrival(socket);

    const check = await buildCheck(this.#options, request, route, () => [request.ip, socket.remoteAddress]);
    if (!check) {
      outer?.stopTiming();
      return 'admitted';
    }
    const outcome = await this.#checker.ask(check);
    const waitedMs = earlierMs + this.#lag.read() - arrival;

    const decision = 'allowed' in outcome ? outcome : undefined;
    const isBadKey = outcome instanceof RefusedError && outcome.code === 'invalid_key'; // failing open would let a client skip its limit
    if (decision) {
      request[decisionKey] = decision;
      if (!isGone()) for (const name in decision.headers) response.setHeader(name, decision.headers[name]);
    } else if (!isBadKey) {
      this.#onError(/** @type {Error} */ (outcome));
    }

    if (isBadKey || decision?.allowed === false) {
      outer?.stopTiming();
      const custom = decision && !isGone() ? await this.#options.refusal?.(request, decision) : undefined;
      if (!isGone()) return decision ? refusal(decision, custom) : usualRefusal(400, 'invalid_key', 0);
      outer?.drop();
      return 'gone';
    }

    const isFree = decision?.free || check.cost === 0;
    // If the daemon rejected the check, it would reject the report too.
    const admission = isFree || outcome instanceof RefusedError ? undefined : { policy: decision?.policy ?? check.policy, tag: decision?.tag ?? '' };
    const lease = decision?.lease && new Lease(this.#daemon, this.#onError, check.key, decision.lease, Number(decision.leaseMs));
    if (isFree || admission?.tag) outer?.stopTiming();
    if (admission) this.#reporter.admit(admission);

    if (decision?.delayMs && !isGone()) await delay(decision.delayMs, response);
    const admitted = performance.now();
    if (admission && !isGone()) await awaitTurn();

    const visit = outer ?? new Visit(raw, response);
    if (admission) visit.time(this.#reporter, admission, waitedMs + performance.now() - admitted);
    if (lease) visit.hold(lease);
    if (!isGone()) return 'admitted';
    visit.drop();
    return 'gone';
  }
}

/** Ends early if the client leaves. @param {number} ms @param {ServerResponse} response @returns {Promise<void>} */
function delay(ms, response) {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, ms);
    response.once('close', () => resolve(clearTimeout(timer)));
  });
}

module.exports = { decisionOf, Guard };
