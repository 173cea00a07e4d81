'use strict';
// The package is CommonJS, which both require and import can load. Import finds the names only in a plain list such as the last line's.
const { Client } = require('./src/client.js');
const { RefusedError, UnavailableError } = require('./src/errors.js');
const { middleware } = require('./src/express.js');
const { fastifyHook } = require('./src/fastify.js');
const { decisionOf } = require('./src/guard.js');
const { honoMiddleware } = require('./src/hono.js');
const { koaMiddleware } = require('./src/koa.js');

module.exports = { Client, RefusedError, UnavailableError, decisionOf, fastifyHook, honoMiddleware, koaMiddleware, middleware };
