import websocket from '@fastify/websocket';
import { fastifyHook } from 'adaptived';
import Fastify from 'fastify';
import * as routes from './routes.js';

const app = Fastify();
await app.register(websocket);
app.addHook('onRequest', fastifyHook(routes.options()));

app.all('/', async (request, reply) => reply.code(await routes.home(request.query)).send('ok'));
app.get('/hold', async (request, reply) => reply.code(await routes.hold(request.query)).send('ok'));
app.get('/decision', routes.decision);
app.get('/users/:id', () => 'ok');
app.get('/files/*', () => 'ok');
app.register(async (org) => org.get('/teams/:id', () => 'ok'), { prefix: '/orgs/:org' });
app.get('/crash', routes.crash);
app.post('/upload', (request) => String(request.body.length));
app.get('/download', routes.download);
app.get('/stream', routes.ticks);
app.get('/socket', { websocket: true }, routes.echo);
app.get('/call/:op', (request) => routes.call(request.params.op, request.query));
app.get('/tag', routes.tag);
app.get('/work', routes.work);

await app.listen(routes.address);
