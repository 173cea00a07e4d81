'use strict';
// A request's method, path and route, in a form that the daemon accepts whatever the client sent.

/** @import { IncomingMessage } from 'node:http' */
/** @import { Route } from '../index.js' */

// The daemon reads no more than this.
const maxMethod = 32;
const maxPath = 2048;
const maxRoute = 256;

/** Gives the fields that a route adds to a check. @param {Route} route @returns {Route} */
function routeFields({ method, path, route }) {
  return { method: printable(method, maxMethod), path: printable(path?.split('?', 1)[0], maxPath), route: printable(route, maxRoute) };
}

/**
 * @param {IncomingMessage & { originalUrl?: string }} raw @param {unknown} template the framework's, if it has one
 * @param {string} [url] as the client wrote it @returns {Route}
 */
function routeOf(raw, template, url = raw.originalUrl ?? raw.url ?? '') {
  const { method } = raw;
  // A catch-all stands for many routes.
  const route = typeof template === 'string' && !/\*|\/$/.test(template) ? template : undefined;
  const fields = routeFields({ method, path: pathOf(url), route });
  if (method === 'OPTIONS' && raw.headers.origin && raw.headers['access-control-request-method']) fields.preflight = true;
  return fields;
}

/** A request may name a whole URL, and routers ignore a fragment. @param {string} url */
function pathOf(url) {
  const [, host, path] = /** @type {string[]} */ (/^(?:[a-z][\w+.-]*:\/\/([^/?#]*))?([^?#]*)/i.exec(url));
  if (host === undefined || /^([\w.-]+|\[[\da-f:.]+\])(:\d+)?$/i.test(host)) return path || '/';
  // Routers disagree on where an odd host ends. With a doubled slash, the path matches the rules that restrict and none that skips.
  return `/${path || '/'}`;
}

/** Percent-encodes what is not ASCII or would need an escape in JSON, and cuts the result. @param {string | undefined} text @param {number} limit */
function printable(text, limit) {
  return text?.slice(0, limit).toWellFormed().replace(/[^ -~]+|["\\]/g, encodeURIComponent).slice(0, limit) || undefined;
}

module.exports = { routeFields, routeOf };
