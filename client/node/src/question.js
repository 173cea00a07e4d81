// Turns what an application's functions return into a check that the daemon accepts.
// A refused check fails open, and would let a client skip its limit.
import { createHash } from 'node:crypto';
import { isIPv4, isIPv6 } from 'node:net';

/** @import { MiddlewareOptions, Request } from '../index.js' */

const maxKey = 1024;
const maxCost = 1_000_000_000;

/**
 * @template R
 * @param {MiddlewareOptions<R>} options @param {R} request
 * @param {(string | undefined)[]} peers the first that is an address counts; a Unix socket has none
 * @returns {Promise<Required<Pick<Request, 'key' | 'policy' | 'cost'>>>}
 */
export async function question({ key, policy, cost }, request, ...peers) {
  const who = typeof key === 'function' ? await key(request) : key;
  const name = typeof policy === 'function' ? await policy(request) : policy;
  const price = typeof cost === 'function' ? await cost(request) : cost;
  return {
    key: fit(who) || peers.map(network).find(Boolean) || '127.0.0.1',
    policy: fit(name) || 'default',
    cost: typeof price === 'number' && price >= 0 ? Math.ceil(Math.min(price, maxCost)) : 1,
  };
}

/** @param {unknown} value */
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
