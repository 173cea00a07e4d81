'use strict';
const { Visit } = require('./visit.js');
const { Guard } = require('./guard.js');
const { routeOf } = require('./route.js');

/** @import { KoaContext } from '../index.js' */

/** @type {typeof import('../index.js').koaMiddleware} */
function koaMiddleware(options = {}) {
  const guard = new Guard(options);
  return async (context, next) => {
    const { req: raw, res: response } = context;
    const { socket } = raw;
    const verdict = await guard.check(context, raw, response, routeOf(raw, template(context), context.originalUrl));
    if (verdict === 'gone') {
      context.respond = false;
    } else if (verdict !== 'admitted') {
      context.status = verdict.status;
      context.set(verdict.headers);
      context.body = verdict.body;
    } else {
      let status;
      try {
        await next();
        status = context.status;
      } catch (error) {
        status = /** @type {{ status?: number } | undefined} */ (error)?.status ?? 500;
        throw error;
      } finally {
        if (socket.destroyed) Visit.of(response)?.end(status); // Koa does not answer a client that has left
      }
    }
  };
}

/** Under koa-mount, the router's template lacks its prefix. @param {KoaContext & { mountPath?: string, _matchedRoute?: unknown }} context */
function template(context) {
  return context.mountPath ? undefined : context._matchedRoute;
}

module.exports = { koaMiddleware };
