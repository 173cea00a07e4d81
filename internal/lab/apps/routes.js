// What the Node applications share.
import { existsSync } from 'node:fs';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { Client, decisionOf } from 'adaptived';

const { ADAPTIVED_URL: url, ADAPTIVED_API_TOKEN: token, TIMEOUT_MS, PORT } = process.env;
const daemon = { url, token, timeoutMs: TIMEOUT_MS && Number(TIMEOUT_MS) };
const client = new Client(daemon);

export const address = { host: '127.0.0.1', port: Number(PORT) };

export const options = (header = (request, name) => request.headers[name]) => ({
  ...daemon,
  key: (request) => header(request, 'x-api-key'),
  policy: async (request) => header(request, 'x-plan'),
  cost: (request) => Number(header(request, 'x-cost')),
  limits: (request) => header(request, 'x-limits') && Object.fromEntries([header(request, 'x-limits').split('=')]),
  skip: (request) => header(request, 'x-skip') === '1',
  refusal: (request, { reason }) => (header(request, 'x-refusal') === 'own' ? { status: 418, body: `own ${reason}` } : undefined),
});

export function decision(request) {
  const made = decisionOf(request);
  return made ? `${made.reason} ${made.remaining}` : 'none';
}

export async function home(query) {
  await sleep(Number(query.sleep ?? 0));
  return Number(query.status ?? 200);
}

export async function hold(query) {
  while (!existsSync(query.until)) await sleep(10);
  return Number(query.status ?? 200);
}

export function crash() {
  throw new Error('a bug');
}

export const download = () => Buffer.alloc(64 << 20);

export const ticks = () => Readable.from((async function* () {
  for (;;) yield await sleep(50, 'tick\n');
})());

export function echo(socket) {
  socket.once('message', (message) => {
    socket.send(String(message));
    socket.close();
  });
}

export async function call(op, query) {
  try {
    const decision = await client[op](...[query.key].flat().map((key) => ({ key, policy: 'small', cost: Number(query.cost) })));
    return `${decision.reason} ${decision.remaining - decision.debt} ${Math.round(decision.retryAfterMs / 60_000)}min`;
  } catch (error) {
    return `${error.status} ${error.code}`;
  }
}

export async function tag() {
  const decision = await client.check({ key: 'a' }, { key: 'b', method: 'PUT', path: '/é?secret', route: '/{name}' });
  return `${decision.reason} ${decision.tag ?? ''}`;
}

// pool returns a function that waits for a worker and its work. Workers are booked ahead, so late timers do not lower the capacity.
function pool(workers, meanMs) {
  const freeAt = Array(workers).fill(0);
  return () => {
    const normal = Math.sqrt(-2 * Math.log(1 - Math.random())) * Math.cos(2 * Math.PI * Math.random());
    const now = performance.now();
    freeAt.sort((a, b) => a - b);
    freeAt[0] = Math.max(freeAt[0], now) + meanMs * Math.exp(0.4 * normal - 0.08);
    return sleep(freeAt[0] - now, 'ok');
  };
}

export const pools = { home: pool(20, 20), search: pool(2, 80) };

// Blocks the event loop as computing would, and leaves the cores to the test.
export function work() {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 38);
  return 'ok';
}
