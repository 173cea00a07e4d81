'use strict';
/** @import { Limits } from '../index.js' */

/**
 * Gives limits as the daemon takes them: each value is a string, and a missing one leaves the policy's own in force.
 * @param {Limits | null | undefined} limits @returns {Limits | undefined}
 */
function limitFields(limits) {
  if (typeof limits !== 'object' || limits === null) return limits ?? undefined; // the daemon's error says what is wrong
  const given = Object.entries(limits).filter(([, rate]) => rate != null);
  return given.length > 0 ? Object.fromEntries(given.map(([name, rate]) => [name, String(rate)])) : undefined;
}

module.exports = { limitFields };
