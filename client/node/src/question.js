// Turns what an application's functions return into a check that the daemon accepts.
// A refused check fails open, and would let a client skip its limit.
import { createHash } from 'node:crypto';
import { isIPv4, isIPv6 } from 'node:net';

/** @import { MiddlewareOptions, Request } from '../index.js' */

const maxKey = 1024;
const maxCost = 1_000_000_000;

/**
 * @template R
 * @param {MiddlewareOptions<R>} options @param {R} request @param {string | undefined} peer
 * @returns {Promise<Required<Request>>}
 */
export async function question({ key, policy, cost }, request, peer) {
  const text = String((typeof key === 'function' ? await key(request) : key) ?? '');
  const name = typeof policy === 'function' ? await policy(request) : policy;
  const price = (typeof cost === 'function' ? await cost(request) : cost) ?? 1;
  return {
    key: fitKey(text) || network(peer ?? ''),
    policy: name || 'default',
    cost: price >= 0 ? Math.ceil(Math.min(price, maxCost)) : 1,
  };
}

/** @param {string} key */
function fitKey(key) {
  if (key.isWellFormed() && Buffer.byteLength(key) <= maxKey) return key;
  // As UTF-8, all lone surrogates would be the same.
  return `sha256:${createHash('sha256').update(key, key.isWellFormed() ? 'utf8' : 'utf16le').digest('hex')}`;
}

/** Gives an IPv4 address or an IPv6 /64. @param {string} peer */
function network(peer) {
  const address = peer.replace(/^::ffff:(?=\d+\.)|%.*/gi, '');
  if (isIPv4(address)) return address;
  if (!isIPv6(address)) return '127.0.0.1'; // a Unix socket
  const [head, tail = []] = canonical(address).split('::').map((half) => half.split(':').filter(Boolean));
  const groups = [...head, ...Array(8 - head.length - tail.length).fill('0'), ...tail];
  return canonical(`${groups.slice(0, 4).join(':')}::`);
}

/** @param {string} ipv6 */
function canonical(ipv6) {
  return new URL(`http://[${ipv6}]`).hostname.slice(1, -1);
}
