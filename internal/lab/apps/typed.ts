// Compiled and never run: the declarations must fit the frameworks' own.
import { createServer } from 'node:http';
import { Client, decisionOf, fastifyHook, honoMiddleware, koaMiddleware, middleware, RefusedError } from 'adaptived';
import express, { type Request } from 'express';
import Fastify, { type FastifyRequest } from 'fastify';
import { type Context, Hono } from 'hono';
import Koa from 'koa';

const protect = middleware({ policy: 'free', key: (req) => req.headers['x-api-key'] });
createServer((req, res) => protect(req, res, () => res.end()));

express().use(protect, middleware({ cost: async (req: Request) => req.path.length }));

Fastify()
  .addHook('onRequest', fastifyHook({ key: (request) => request.headers['x-api-key'] }))
  .addHook('onRequest', fastifyHook({ policy: (request: FastifyRequest) => request.routeOptions.url }));

new Koa()
  .use(koaMiddleware({ key: (ctx) => ctx.get('x-api-key'), refusal: (ctx, { reason }) => ({ body: `${ctx.path} is ${reason}` }) }))
  .use(koaMiddleware({ limits: (ctx: Koa.Context) => ({ day: ctx.state.quota, jobs: 3 }) }))
  .use((ctx) => (ctx.body = decisionOf(ctx)?.remaining));

new Hono<{ Variables: { user: string } }>()
  .use(honoMiddleware({ skip: (c) => c.req.path === '/about', key: (c) => c.req.header('x-api-key') }))
  .get('/', honoMiddleware({ key: (c: Context) => c.get('user') }), (c) => c.json(decisionOf(c)?.remaining));

await new Client().check({ key: 'a' }).then((d) => d.retryAfterMs.toFixed(), (e) => e instanceof RefusedError && e.code);

// @ts-expect-error a cost is a number
middleware({ cost: () => 'dear' });
