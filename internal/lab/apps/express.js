import { pipeline } from 'node:stream';
import { middleware } from 'adaptived';
import express from 'express';
import { WebSocketServer } from 'ws';
import * as routes from './routes.js';

const app = express();
const protect = middleware(routes.options());
const ok = (req, res) => res.send('ok');
app.use(protect);

app.all('/', async (req, res) => res.status(await routes.home(req.query)).send('ok'));
app.get('/hold', async (req, res) => res.status(await routes.hold(req.query)).send('ok'));
app.get('/decision', (req, res) => res.send(routes.decision(req)));
app.get('/users/:id', protect, ok);
app.get('/files/*rest', protect, ok);
app.use('/orgs/:org', express.Router().get('/teams/:id', protect, ok));
app.get('/crash', routes.crash);
app.post('/upload', express.text({ limit: '9mb' }), (req, res) => res.send(String(req.body.length)));
app.get('/download', (req, res) => res.end(routes.download()));
app.get('/stream', (req, res) => pipeline(routes.ticks(), res, () => {}));
app.get('/call/:op', async (req, res) => res.send(await routes.call(req.params.op, req.query)));
app.get('/tag', async (req, res) => res.send(await routes.tag()));
app.get('/work', (req, res) => res.send(routes.work()));
app.get('/home', async (req, res) => res.send(await routes.pools.home()));
app.get('/search', async (req, res) => res.send(await routes.pools.search()));

new WebSocketServer({ server: app.listen(routes.address) }).on('connection', routes.echo);
