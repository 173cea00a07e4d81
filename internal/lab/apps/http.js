import { createServer } from 'node:http';
import { parse } from 'node:querystring';
import { text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { middleware } from 'adaptived';
import { WebSocketServer } from 'ws';
import * as routes from './routes.js';

async function serve(req, res) {
  const { pathname, search } = new URL(req.url, 'http://x');
  const [, route, op] = pathname.split('/');
  const query = parse(search.slice(1));
  switch (route) {
    case '':
      return res.writeHead(await routes.home(query)).end('ok');
    case 'hold':
      return res.writeHead(await routes.hold(query)).end('ok');
    case 'decision':
      return res.end(routes.decision(req));
    case 'upload':
      return res.end(String((await text(req)).length));
    case 'stream':
      return pipeline(routes.ticks(), res);
    default:
      return res.end(await routes[route](op, query));
  }
}

const protect = middleware(routes.options());
const server = createServer((req, res) => {
  const fail = () => res.headersSent || res.writeHead(500).end();
  protect(req, res, (error) => (error ? fail() : serve(req, res).catch(fail)));
});
new WebSocketServer({ server: server.listen(routes.address) }).on('connection', routes.echo);
