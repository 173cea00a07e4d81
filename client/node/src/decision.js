'use strict';
const { UnavailableError } = require('./errors.js');

/** @import { Decision } from '../index.js' */

/** Reads the daemon's answer. @param {any} fields its JSON @param {Record<string, unknown>} all its headers @returns {Decision} */
function toDecision(fields, all) {
  if (typeof fields?.allowed !== 'boolean') throw new UnavailableError("the answer is not a decision; is the URL a daemon's?");
  /** @type {Record<string, string>} */
  const headers = {};
  for (const name in all) {
    const lower = name.toLowerCase();
    if (lower.includes('ratelimit') || lower === 'retry-after') headers[lower] = String(all[name]);
  }
  const { allowed, reason, policy, limit, remaining, debt = 0, scale, source, tag, free, lease } = fields;
  const { reset_ms: resetMs, retry_after_ms: retryAfterMs, delay_ms: delayMs, lease_ms: leaseMs } = fields;
  /** @type {Decision} */
  const decision = { allowed, reason, policy, limit, remaining, debt, resetMs, retryAfterMs, delayMs, scale, source, headers };
  if (tag) decision.tag = tag;
  if (free) decision.free = true;
  if (lease) Object.assign(decision, { lease, leaseMs });
  return decision;
}

module.exports = { toDecision };
