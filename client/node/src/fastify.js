'use strict';
const { failure } = require('./errors.js');
const { Guard } = require('./guard.js');
const { routeOf } = require('./route.js');

/** @type {typeof import('../index.js').fastifyHook} */
function fastifyHook(options = {}) {
  const guard = new Guard(options);
  return (request, reply, done) => {
    guard.check(request, request.raw, reply.raw, routeOf(request.raw, request.routeOptions?.url)).then((verdict) => {
      if (verdict === 'admitted') done();
      else if (verdict !== 'gone') {
        for (const name in verdict.headers) reply.raw.setHeader(name, verdict.headers[name]);
        reply.code(verdict.status).send(verdict.body);
      }
    }, (error) => done(failure(error)));
  };
}

module.exports = { fastifyHook };
