import { Guard } from './guard.js';
import { routeOf } from './route.js';

/** @import { IncomingMessage } from 'node:http' */

/** @type {typeof import('../index.js').middleware} */
export function middleware(options = {}) {
  const guard = new Guard(options);
  return (request, response, next) => {
    guard.judge(request, request, response, routeOf(request, expressTemplate(request))).then((verdict) => {
      if (verdict === 'admitted') next();
      else if (verdict !== 'gone') {
        response.statusCode = verdict.status;
        response.end(verdict.body);
      }
    }, next);
  };
}

/**
 * In a mounted router the template lacks its prefix, and baseUrl cannot supply it, as that is the client's own text.
 * @param {IncomingMessage & { baseUrl?: string, route?: { path?: unknown } }} request
 */
function expressTemplate(request) {
  return request.baseUrl ? undefined : request.route?.path;
}

/** @type {typeof import('../index.js').fastifyHook} */
export function fastifyHook(options = {}) {
  const guard = new Guard(options);
  return (request, reply, done) => {
    guard.judge(request, request.raw, reply.raw, routeOf(request.raw, request.routeOptions?.url)).then((verdict) => {
      if (verdict === 'admitted') done();
      else if (verdict !== 'gone') reply.code(verdict.status).send(verdict.body);
    }, done);
  };
}
