import { Readable } from 'node:stream';
import { serve, upgradeWebSocket } from '@hono/node-server';
import { honoMiddleware } from 'adaptived';
import { Hono } from 'hono';
import { WebSocketServer } from 'ws';
import * as routes from './routes.js';

const app = new Hono();
const protect = honoMiddleware(routes.options((c, name) => c.req.header(name)));
const ok = (c) => c.text('ok');
app.use(protect);

app.all('/', async (c) => c.text('ok', await routes.home(c.req.query())));
app.get('/hold', async (c) => c.text('ok', await routes.hold(c.req.query())));
app.get('/decision', (c) => c.text(routes.decision(c)));
app.get('/users/:id', protect, ok);
app.get('/files/*', protect, ok);
app.route('/orgs/:org', new Hono().get('/teams/:id', protect, ok));
app.get('/crash', routes.crash);
app.post('/upload', async (c) => c.text(String((await c.req.text()).length)));
app.get('/download', (c) => c.body(routes.download()));
app.get('/stream', (c) => c.body(Readable.toWeb(routes.ticks())));
app.get('/socket', upgradeWebSocket(() => ({ onOpen: (event, socket) => routes.echo(socket.raw) })));
app.get('/call/:op', async (c) => c.text(await routes.call(c.req.param('op'), { ...c.req.query(), key: c.req.queries('key') })));
app.get('/tag', async (c) => c.text(await routes.tag()));
app.get('/work', (c) => c.text(routes.work()));

serve({ fetch: app.fetch, hostname: routes.address.host, port: routes.address.port, websocket: { server: new WebSocketServer({ noServer: true }) } });
