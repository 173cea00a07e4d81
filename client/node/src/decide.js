import { UnavailableError } from './errors.js';
import { parse } from './pool.js';

/** @import { Decision } from '../index.js' */
/** @import { Pool } from './pool.js' */

/** Makes one call whose answer is a decision. @param {Pool} pool @param {string} path @param {object} body @returns {Promise<Decision>} */
export async function decide(pool, path, body) {
  const answer = await pool.post(path, body);
  const fields = parse(answer);
  if (typeof fields.allowed !== 'boolean') throw new UnavailableError("the answer is not a decision; is the URL a daemon's?");
  const { allowed, reason, policy, limit, remaining, debt = 0, scale, source, tag } = fields;
  const { reset_ms: resetMs, retry_after_ms: retryAfterMs, delay_ms: delayMs } = fields;
  const passedOn = Object.keys(answer.headers).filter((name) => name.includes('ratelimit') || name === 'retry-after');
  const headers = Object.fromEntries(passedOn.map((name) => [name, String(answer.headers[name])]));
  return { allowed, reason, policy, limit, remaining, debt, resetMs, retryAfterMs, delayMs, scale, source, headers, ...(tag && { tag }) };
}
