import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import { connect } from 'node:net';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { Client } from '../index.js';
import { Daemon } from '../src/daemon.js';
import { daemon } from './daemon.mjs';
import { get, serve } from './serve.mjs';

const leasing = { ...daemon, url: process.env.LEASES_URL };
const client = new Client(leasing);
const job = () => ({ policy: 'one', key: randomUUID() });
const isFree = async (request) => (await client.peek(request)).allowed;

async function awaitFree(t, request) {
  while (!(await isFree(request))) await sleep(10, null, { signal: t.signal });
}

// Sends a request, and gives its connection and its response once its handler runs. The handler never ends by itself.
async function begin(t, options) {
  const handler = new EventEmitter();
  const socket = connect(await serve(t, options, (req, res) => new Promise(() => handler.emit('begun', res))), '127.0.0.1');
  socket.write('GET / HTTP/1.1\r\nHost: x\r\n\r\n');
  const [response] = await once(handler, 'begun');
  return { socket, response };
}

test('a client renews and releases a lease', async () => {
  const request = job();
  const { lease, leaseMs } = await client.check(request);
  await client.renew(lease);
  assert.deepEqual([leaseMs, await isFree(request)], [600_000, false]);
  await Promise.all([client.release(lease, 200), client.release(lease), client.release(undefined)]);
  assert.ok(await isFree(request));
  await assert.rejects(client.renew(lease), { status: 410, code: 'lease_ended' });
  await assert.rejects(client.release('junk'), { code: 'invalid_lease' });
  await assert.rejects(client.release(lease, 42), /a status is/);
});

test('limits are numbers or strings, in every call', async () => {
  const request = { ...job(), limits: { jobs: 3, absent: undefined } };
  assert.equal((await client.check(request)).limit, 3);
  const spend = { key: randomUUID(), limits: { hour: '7/h' } };
  const decisions = [await client.charge(spend), await client.peek(spend, { key: 'other' }), await client.refund(spend)];
  assert.deepEqual(decisions.map(({ limit, remaining }) => [limit, remaining]), [[7, 6], [7, 6], [7, 7]]);
});

test('no limits let a request escape those of its policy', async (t) => {
  const invalid = [{ hour: 'junk' }, { '\ud800': '5/h' }, { hour: '\ud800' }, { hour: 'x'.repeat(2 << 20) }, { path: '5/h' }, ['5/h'], '5/h', 5];
  for (const limits of invalid) {
    const told = [];
    const port = await serve(t, { ...leasing, limits: () => limits, onError: (error) => told.push(error.code) }, (req, res) => res.getHeader('x-ratelimit-limit'));
    assert.deepEqual([await get(port), told], ['1000', ['invalid_limits']]);
  }
});

test('an answer with a length frees its place with its last byte', { timeout: 60_000 }, async (t) => {
  const request = job();
  const { response } = await begin(t, { ...leasing, ...request });
  response.setHeader('content-length', 4).write('é');
  assert.equal(await isFree(request), false);
  response.write(Buffer.from('é'));
  await awaitFree(t, request);
});

test('a status that the daemon would refuse still frees the place', async (t) => {
  const port = await serve(t, { ...leasing, ...job() }, (req, res) => res.writeHead(999) && 'ok');
  assert.deepEqual([await get(port), await get(port)], ['ok', 'ok']);
});

test('a handler that never answers a client that has left frees its place, with no status', { timeout: 60_000 }, async (t) => {
  const release = t.mock.method(Daemon.prototype, 'release');
  const request = job();
  (await begin(t, { ...leasing, ...request })).socket.destroy();
  await awaitFree(t, request);
  assert.deepEqual(release.mock.calls.map((call) => call.arguments[1]), [undefined]);
});

test("each middleware's lease is released once, with an inner one's refusal", async (t) => {
  const release = t.mock.method(Daemon.prototype, 'release');
  await get(await serve(t, [{ ...leasing, ...job() }, { ...leasing, ...job() }, { policy: 'small', key: 'spam' }]));
  assert.deepEqual(release.mock.calls.map((call) => call.arguments[1]), [429, 429]);
});

test("a check waits for its key's release, even in another middleware", async (t) => {
  const { release } = Daemon.prototype;
  t.mock.method(Daemon.prototype, 'release', async function (...args) {
    await sleep(300);
    return release.apply(this, args);
  });
  const options = { ...leasing, ...job() };
  const ports = [await serve(t, options), await serve(t, options)];
  assert.deepEqual([await get(ports[0]), await get(ports[1])], ['ok', 'ok']);
});
