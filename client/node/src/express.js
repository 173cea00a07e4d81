'use strict';
const { failure } = require('./errors.js');
const { Guard } = require('./guard.js');
const { routeOf } = require('./route.js');

/** @import { IncomingMessage } from 'node:http' */

/** @type {typeof import('../index.js').middleware} */
function middleware(options = {}) {
  const guard = new Guard(options);
  return (request, response, next) => {
    guard.check(request, request, response, routeOf(request, template(request))).then((verdict) => {
      if (verdict === 'admitted') next();
      else if (verdict !== 'gone') {
        response.statusCode = verdict.status;
        for (const name in verdict.headers) response.setHeader(name, verdict.headers[name]);
        response.end(verdict.body);
      }
    }, (error) => next(failure(error)));
  };
}

/**
 * In a mounted router the template lacks its prefix, and baseUrl cannot supply it, as that is the client's own text.
 * @param {IncomingMessage & { baseUrl?: string, route?: { path?: unknown } }} request
 */
function template(request) {
  return request.baseUrl ? undefined : request.route?.path;
}

module.exports = { middleware };
