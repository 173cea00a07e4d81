'use strict';
// The little HTTP/1.1 that the daemon needs, without I/O. A call through node:http costs more than a hello-world's whole request.
const { validateHeaderValue } = require('node:http');

/** @typedef {{ status: number, headers: Record<string, string>, body: string }} Answer */

const maxAnswer = 1 << 20; // a full batch, with the longest leases

/**
 * Gives a function that writes a POST to the daemon at this URL.
 * @param {URL} url @param {string} [token] @returns {(path: string, json: string) => string}
 */
function requestWriter({ host, pathname, username, password }, token) {
  if (token) validateHeaderValue('authorization', token);
  let headers = `Host: ${host}\r\nContent-Type: application/json\r\n`;
  if (token) headers += `Authorization: Bearer ${token}\r\n`;
  else if (username || password) headers += `Authorization: Basic ${Buffer.from(decodeURIComponent(`${username}:${password}`)).toString('base64')}\r\n`;
  const prefix = pathname.replace(/\/+$/, '');
  return (path, json) => `POST ${prefix}${path} HTTP/1.1\r\n${headers}Content-Length: ${Buffer.byteLength(json)}\r\n\r\n${json}`;
}

/** Gives the answer that data holds, or nothing if more is to come. It throws if data is no answer. @param {Buffer} data @returns {Answer | undefined} */
function readAnswer(data) {
  if (data.length > maxAnswer) throw new Error('the answer is too large');
  const end = data.indexOf('\r\n\r\n');
  if (end < 0) return undefined;
  const [first, ...lines] = data.toString('latin1', 0, end).split('\r\n');
  if (!/^HTTP\/1\.[01] [2-5]\d\d/.test(first)) throw new Error('the answer is not HTTP');
  /** @type {Record<string, string>} */
  const headers = first.startsWith('HTTP/1.0') ? { connection: 'close' } : {};
  for (const line of lines) {
    const colon = line.indexOf(':');
    headers[line.slice(0, colon).toLowerCase()] = line.slice(colon + 1).trim();
  }
  const rest = data.subarray(end + 4);
  const body = headers['transfer-encoding'] === 'chunked' ? joinChunks(rest) : firstBytes(rest, Number(headers['content-length'] ?? 0));
  return body && { status: Number(first.slice(9, 12)), headers, body: body.toString() };
}

/** @param {Buffer} data @param {number} length */
function firstBytes(data, length) {
  if (!(length >= 0)) throw new Error('the answer has an invalid length');
  return data.length < length ? undefined : data.subarray(0, length);
}

/** The daemon sends no chunks, but a proxy may. @param {Buffer} data */
function joinChunks(data) {
  const chunks = [];
  for (let end; (end = data.indexOf('\r\n')) >= 0; ) {
    const size = parseInt(data.toString('latin1', 0, end), 16);
    if (size === 0) return data.includes('\r\n\r\n', end) ? Buffer.concat(chunks) : undefined;
    const chunk = firstBytes(data.subarray(end + 2), size);
    if (!chunk) break;
    chunks.push(chunk);
    data = data.subarray(end + 2 + size + 2);
  }
  return undefined;
}

module.exports = { readAnswer, requestWriter };
