import { Guard } from './guard.js';

/** @type {typeof import('../index.js').middleware} */
export function middleware(options = {}) {
  const guard = new Guard(options);
  return (request, response, next) => {
    guard.judge(request, request, response).then((verdict) => {
      if (verdict === 'admitted') next();
      else if (verdict !== 'gone') {
        response.statusCode = verdict.status;
        response.end(verdict.body);
      }
    }, next);
  };
}

/** @type {typeof import('../index.js').fastifyHook} */
export function fastifyHook(options = {}) {
  const guard = new Guard(options);
  return (request, reply, done) => {
    guard.judge(request, request.raw, reply.raw).then((verdict) => {
      if (verdict === 'admitted') done();
      else if (verdict !== 'gone') reply.code(verdict.status).send(verdict.body);
    }, done);
  };
}
