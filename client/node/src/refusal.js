'use strict';
// What a refused client is told.

/** @import { Decision, Refusal } from '../index.js' */
/** @typedef {{ status: number, headers: Record<string, string>, body: Buffer }} Answer */

/** @param {number} status @param {string} reason @param {number} retryAfterMs @returns {Answer} */
function usualRefusal(status, reason, retryAfterMs) {
  const seconds = Math.ceil(retryAfterMs / 1000);
  const message = {
    invalid_key: 'The request does not say whom it is from.',
    blocked: 'This client is blocked.',
    cost_exceeds_limit: 'This request costs more than the limit allows.',
    limited: `Too many requests. Try again in ${seconds} s.`,
  }[reason] ?? `The service is busy. Try again in ${seconds} s.`;
  return { status, ...encode({ error: reason, message, retry_after: seconds }) };
}

/** @param {Decision} decision @param {Refusal | null | void} custom the application's; its missing parts get the defaults @returns {Answer} */
function refusal(decision, custom) {
  const usual = usualRefusal(429, decision.reason, decision.retryAfterMs);
  if (!custom) return usual;
  const { headers, body } = custom.body === undefined ? usual : encode(custom.body);
  for (const [name, value] of Object.entries(custom.headers ?? {})) headers[name.toLowerCase()] = value;
  return { status: custom.status ?? usual.status, headers, body };
}

/** @param {unknown} body @returns {Omit<Answer, 'status'>} */
function encode(body) {
  if (typeof body === 'string') return { headers: { 'content-type': 'text/plain; charset=utf-8' }, body: Buffer.from(body) };
  if (body instanceof Uint8Array) return { headers: { 'content-type': 'application/octet-stream' }, body: Buffer.from(body) };
  return { headers: { 'content-type': 'application/json' }, body: Buffer.from(`${JSON.stringify(body)}\n`) };
}

module.exports = { refusal, usualRefusal };
