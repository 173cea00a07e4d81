// Compiled and never run: the declarations must fit the frameworks' own.
import { createServer } from 'node:http';
import { Client, fastifyHook, middleware, RefusedError } from 'adaptived';
import express, { type Request } from 'express';
import Fastify, { type FastifyRequest } from 'fastify';

const protect = middleware({ policy: 'free', key: (req) => req.headers['x-api-key'] });
createServer((req, res) => protect(req, res, () => res.end()));

express().use(protect, middleware({ cost: async (req: Request) => req.path.length }));

Fastify()
  .addHook('onRequest', fastifyHook({ key: (request) => request.headers['x-api-key'] }))
  .addHook('onRequest', fastifyHook({ policy: (request: FastifyRequest) => request.routeOptions.url }));

await new Client().check({ key: 'a' }).then((d) => d.retryAfterMs.toFixed(), (e) => e instanceof RefusedError && e.code);

// @ts-expect-error a cost is a number
middleware({ cost: () => 'dear' });
