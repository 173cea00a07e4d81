'use strict';
const { IncomingMessage, ServerResponse } = require('node:http');
const { Socket } = require('node:net');
const { Visit, isUpgrade } = require('./visit.js');
const { Guard } = require('./guard.js');
const { routeOf } = require('./route.js');

/** @import { HonoContext } from '../index.js' */
/** @typedef {{ incoming: IncomingMessage, outgoing: ServerResponse }} Bindings what Hono's server for Node puts in c.env */

/** @type {WeakMap<HonoContext, Bindings>} for the inner middlewares of requests that have stand-ins */
const standIns = new WeakMap();

/** @type {typeof import('../index.js').honoMiddleware} */
function honoMiddleware(options = {}) {
  const guard = new Guard(options);

  /** @param {Parameters<typeof guard.check>[0]} c @param {Bindings} bindings @param {() => Promise<void>} next */
  async function protect(c, { incoming, outgoing }, next) {
    const { socket } = incoming;
    // Hono has its own reading of a request that names a whole URL.
    const url = incoming.url?.startsWith('/') ? incoming.url : c.req.url;
    const verdict = await guard.check(c, incoming, outgoing, routeOf(incoming, c.req.routePath, url));
    if (verdict === 'admitted') await next();
    else if (verdict === 'gone') c.res = new Response(null, { status: 503 });
    else c.res = new Response(verdict.body, verdict);
    if (socket.destroyed) Visit.of(outgoing)?.end(c.res.status); // the answer may never be written
  }

  return async (c, next) => {
    const bindings = bound(c).outgoing ? /** @type {Bindings} */ (c.env) : standIns.get(c);
    await (bindings ? protect(c, bindings, next) : withStandIns(c, (made) => protect(c, made, next)));
  };
}

/**
 * In app.request(), which tests use, and in a WebSocket's handshake, Node writes no response. A stand-in takes
 * its place, and ends when the handler returns. A WebSocket that was accepted ends when its socket closes.
 * @param {HonoContext} c @param {(bindings: Bindings) => Promise<void>} handle
 */
async function withStandIns(c, handle) {
  const incoming = bound(c).incoming ?? Object.assign(new IncomingMessage(new Socket()), { method: c.req.method, headers: c.req.header() });
  const outgoing = new ServerResponse(incoming);
  standIns.set(c, { incoming, outgoing });
  outgoing.statusCode = 500;
  try {
    await handle({ incoming, outgoing });
    outgoing.statusCode = c.res.status;
    for (const name of outgoing.getHeaderNames()) c.header(name, String(outgoing.getHeader(name)));
  } finally {
    if (!isUpgrade(incoming) || outgoing.statusCode >= 300) outgoing.end();
  }
}

/** @param {HonoContext} c @returns {Partial<Bindings>} */
function bound(c) {
  return c.env ?? {};
}

module.exports = { honoMiddleware };
