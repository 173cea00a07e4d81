// What a request asks of the service, in a form that the daemon accepts whatever the client sent.

/** @import { IncomingMessage } from 'node:http' */
/** @import { Route } from '../index.js' */

// The daemon reads no more than this.
const maxMethod = 32;
const maxPath = 2048;
const maxRoute = 256;

/** Gives the fields that a route adds to a check. @param {Route} route @returns {Route} */
export function routeFields({ method, path, route }) {
  return { method: printable(method, maxMethod), path: printable(path?.split('?', 1)[0], maxPath), route: printable(route, maxRoute) };
}

/** @param {IncomingMessage & { originalUrl?: string }} raw @param {unknown} template the framework's, if it has one @returns {Route} */
export function routeOf(raw, template) {
  // A request may name a whole URL, and routers ignore a fragment.
  const path = (raw.originalUrl ?? raw.url ?? '').replace(/^[a-z][\w+.-]*:\/\/[^/?#]*/i, '').split(/[?#]/, 1)[0] || '/';
  // A catch-all stands for many routes.
  const route = typeof template === 'string' && !/\*|\/$/.test(template) ? template : undefined;
  return routeFields({ method: raw.method, path, route });
}

/** Percent-encodes what is not ASCII or would need an escape in JSON, and cuts the result. @param {string | undefined} text @param {number} limit */
function printable(text, limit) {
  return text?.slice(0, limit).toWellFormed().replace(/[^ -~]+|["\\]/g, encodeURIComponent).slice(0, limit) || undefined;
}
