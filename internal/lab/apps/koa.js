import { text } from 'node:stream/consumers';
import Router from '@koa/router';
import { koaMiddleware } from 'adaptived';
import Koa from 'koa';
import { WebSocketServer } from 'ws';
import * as routes from './routes.js';

const protect = koaMiddleware(routes.options());
const body = (make) => async (ctx) => void (ctx.body = await make(ctx));
const status = (make) => async (ctx) => Object.assign(ctx, { status: await make(ctx.query), body: 'ok' });
const ok = body(() => 'ok');

const router = new Router()
  .all('/', status(routes.home))
  .get('/hold', status(routes.hold))
  .get('/decision', body(routes.decision))
  .get('/users/:id', protect, ok)
  .get('/files/*rest', protect, ok)
  .use('/orgs/:org', new Router().get('/teams/:id', protect, ok).routes())
  .get('/crash', routes.crash)
  .post('/upload', body(async (ctx) => String((await text(ctx.req)).length)))
  .get('/download', body(routes.download))
  .get('/stream', body(routes.ticks))
  .get('/call/:op', body((ctx) => routes.call(ctx.params.op, ctx.query)))
  .get('/tag', body(routes.tag))
  .get('/work', body(routes.work));

const app = new Koa().use(protect).use(router.routes());
new WebSocketServer({ server: app.listen(routes.address) }).on('connection', routes.echo);
