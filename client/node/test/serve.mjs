import { once } from 'node:events';
import { createServer } from 'node:http';
import { middleware } from '../index.js';
import { daemon } from './daemon.mjs';

// Serves behind one middleware for each set of options, and gives the port. The handler gives the body.
export async function serve(t, options, handle = () => 'ok') {
  const layers = [options].flat().map((each) => middleware({ ...daemon, ...each }));
  const server = createServer(async (req, res) => {
    for (const protect of layers) {
      const error = await new Promise((next) => protect(req, res, next));
      if (error) return res.end(error.message);
    }
    res.end(await handle(req, res));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close().closeAllConnections());
  return server.address().port;
}

export const get = async (port, init) => (await fetch(`http://127.0.0.1:${port}`, init)).text();
