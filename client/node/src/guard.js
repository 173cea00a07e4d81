'use strict';
// What to do about a request, whatever the framework.
const { Checker } = require('./checker.js');
const { Compat } = require('./compat.js');
const { Daemon } = require('./daemon.js');
const { errorHandler, RefusedError } = require('./errors.js');
const { Flight } = require('./flight.js');
const { lagClock } = require('./lag.js');
const { Lease } = require('./lease.js');
const { question } = require('./question.js');
const { refusal, usualRefusal } = require('./refusal.js');
const { Reporter } = require('./reporter.js');
const { awaitTurn } = require('./turnstile.js');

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
  async judge(request, raw, response, route) {
    const { socket } = raw;
    const isGone = () => response.headersSent || response.destroyed || socket.destroyed;
    const outer = Flight.of(response);
    const earlierMs = outer?.elapsedMs() ?? 0;
    const arrival = outer ? this.#lag.read() : this.#lag.readAtArrival(socket);

    const asked = await question(this.#options, request, route, () => [request.ip, socket.remoteAddress]);
    if (!asked) {
      outer?.untime();
      return 'admitted';
    }
    const outcome = await this.#checker.ask(asked);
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
      outer?.untime();
      const own = decision && !isGone() ? await this.#options.refusal?.(request, decision) : undefined;
      if (!isGone()) return decision ? refusal(decision, own) : usualRefusal(400, 'invalid_key', 0);
      outer?.drop();
      return 'gone';
    }

    const isFree = decision?.free || asked.cost === 0;
    // After a faulty check, the report would be refused too.
    const admission = isFree || outcome instanceof RefusedError ? undefined : { policy: decision?.policy ?? asked.policy, tag: decision?.tag ?? '' };
    const lease = decision?.lease && new Lease(this.#daemon, this.#onError, asked.key, decision.lease, Number(decision.leaseMs));
    if (isFree || admission?.tag) outer?.untime();
    if (admission) this.#reporter.admit(admission);

    if (decision?.delayMs && !isGone()) await delay(decision.delayMs, response);
    const admitted = performance.now();
    if (admission && !isGone()) await awaitTurn();

    const flight = outer ?? new Flight(raw, response);
    if (admission) flight.time(this.#reporter, admission, waitedMs + performance.now() - admitted);
    if (lease) flight.hold(lease);
    if (!isGone()) return 'admitted';
    flight.drop();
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
