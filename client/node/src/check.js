'use strict';
// Turns what an application's functions return into a check that the daemon accepts.
// A check that the daemon rejected would fail open, which would let a client skip its limit.
const { createHash } = require('node:crypto');
const { isIPv4, isIPv6 } = require('node:net');
const { limitFields } = require('./limits.js');

/** @import { Choice, MiddlewareOptions, Request, Route } from '../index.js' */
/** @typedef {Request & { policy: string }} Check */

const maxKey = 1024;
const maxCost = 1_000_000_000;

/**
 * @template R
 * @param {MiddlewareOptions<R>} options @param {R} request @param {Route} route
 * @param {() => (string | undefined)[]} peers candidates for the default key, of which the first IP address is used
 * @returns {Promise<Check | undefined>} none for a request that is skipped
 */
async function buildCheck(options, request, { method, path, route, preflight }, peers) {
  const get = preflight ? chooseOrDefault : choose;
  if (options.skip && (await get(options.skip, request))) return undefined;
  const key = await get(options.key, request);
  const policy = options.policy && (await get(options.policy, request));
  const cost = options.cost && (await get(options.cost, request));
  const limits = options.limits && (await get(options.limits, request));
  return {
    key: fit(key) || peers().map(network).find(Boolean) || '127.0.0.1',
    policy: fit(policy) || 'default',
    cost: typeof cost === 'number' && cost >= 0 ? Math.ceil(Math.min(cost, maxCost)) : undefined, // without one, the route's rule sets it
    limits: limitFields(limits),
    method,
    path,
    route,
    preflight,
  };
}

/** @template R, T @param {Choice<R, T>} choice @param {R} request @returns {T | null | undefined | Promise<T | null | undefined>} */
function choose(choice, request) {
  return typeof choice === 'function' ? /** @type {Function} */ (choice)(request) : choice;
}

/** A CORS preflight has no credentials, so a function that throws without them gets the default. @template R, T @param {Choice<R, T>} choice @param {R} request */
async function chooseOrDefault(choice, request) {
  try {
    return await choose(choice, request);
  } catch {
    return undefined;
  }
}

/** Gives the text of a key or policy, or its hash if the daemon would reject it. @param {unknown} value */
function fit(value) {
  const text = String(value ?? '');
  if (text.isWellFormed() && Buffer.byteLength(text) <= maxKey) return text;
  // As UTF-8, all lone surrogates would be the same.
  return `sha256:${createHash('sha256').update(text, text.isWellFormed() ? 'utf8' : 'utf16le').digest('hex')}`;
}

/** Gives an IPv4 address or an IPv6 /64, if there is one. Some proxies add a port. @param {string} [peer] */
function network(peer = '') {
  const address = peer.replace(/^\[(.*)\](?::\d+)?$|^([\d.]+):\d+$/, '$1$2').replace(/^::ffff:(?=\d+\.)|%.*/gi, '');
  if (!isIPv6(address)) return isIPv4(address) ? address : '';
  const [head, tail = []] = canonical(address).split('::').map((half) => half.split(':').filter(Boolean));
  const groups = [...head, ...Array(8 - head.length - tail.length).fill('0'), ...tail];
  return canonical(`${groups.slice(0, 4).join(':')}::`);
}

/** @param {string} ipv6 */
function canonical(ipv6) {
  return new URL(`http://[${ipv6}]`).hostname.slice(1, -1);
}

module.exports = { buildCheck };
