export { Client } from './src/client.js';
export { RefusedError, UnavailableError } from './src/errors.js';
export { fastifyHook, middleware } from './src/middleware.js';
