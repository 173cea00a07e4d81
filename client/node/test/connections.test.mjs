import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { test } from 'node:test';
import { UnavailableError } from '../index.js';
import { readAnswer } from '../src/http.js';
import { Pool } from '../src/pool.js';

// Gives a server that stands where a proxy in front of the daemon would, and the connections that it has had.
async function proxy(t, handle) {
  const sockets = [];
  const server = createServer(handle).on('connection', (socket) => sockets.push(socket)).listen(0, '127.0.0.1');
  t.after(() => server.close().closeAllConnections());
  await once(server, 'listening');
  return { url: `http://127.0.0.1:${server.address().port}`, sockets, timeoutMs: 60_000 };
}

test('an answer is read only when all of it has arrived', () => {
  for (const text of [
    'HTTP/1.1 200 OK\r\nContent-Length: 4\r\nX-A:  b \r\n\r\nhé!',
    'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nX-A: b\r\n\r\n3;x=y\r\nhé\r\n1\r\n!\r\n0\r\nTrailer: t\r\n\r\n',
  ]) {
    const data = Buffer.from(text);
    for (let length = 0; length < data.length; length++) assert.equal(readAnswer(data.subarray(0, length)), undefined);
    const { status, headers, body } = readAnswer(data);
    assert.deepEqual([status, headers['x-a'], body], [200, 'b', 'hé!']);
  }
});

test('what is no answer is an error', () => {
  assert.throws(() => readAnswer(Buffer.from('-ERR unknown command\r\n\r\n')), /not HTTP/);
  assert.throws(() => readAnswer(Buffer.from('HTTP/1.1 200 OK\r\nContent-Length: x\r\n\r\n')), /invalid length/);
  assert.throws(() => readAnswer(Buffer.from('HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n-1\r\n')), /invalid length/);
  assert.throws(() => readAnswer(Buffer.alloc(2 << 20)), /too large/);
});

test("a call keeps the URL's prefix and credentials", async (t) => {
  const options = await proxy(t, (request, response) => request.pipe(response.setHeader('x-saw', `${request.url} ${request.headers.authorization}`)));
  const { headers, body } = await new Pool({ ...options, url: `${options.url.replace('//', '//me:p%40ss@')}/limiter/` }).post('/check', '"é"');
  assert.deepEqual([headers['x-saw'], body], [`/limiter/check Basic ${btoa('me:p@ss')}`, '"é"']);
});

test('a connection is used again until the server closes it', async (t) => {
  const options = await proxy(t, (request, response) => response.setHeader('connection', request.url.slice(1)).end());
  const pool = new Pool(options);
  for (const path of ['/keep-alive', '/keep-alive', '/close', '/keep-alive']) await pool.post(path, '{}');
  assert.equal(options.sockets.length, 2);
  await once(options.sockets[1].end(), 'close');
  await pool.post('/keep-alive', '{}');
  assert.equal(options.sockets.length, 3);
});

test('a call whose connection breaks fails, and is not sent again', async (t) => {
  const options = await proxy(t, (request) => request.socket.destroy());
  await assert.rejects(new Pool(options).post('/check', '{}'), UnavailableError);
  assert.equal(options.sockets.length, 1);
});

test('a flood of calls waits for 256 connections', async (t) => {
  const options = await proxy(t, (request, response) => request.pipe(response));
  const pool = new Pool(options);
  const bodies = Array.from({ length: 1000 }, (_, i) => String(i));
  assert.deepEqual(await Promise.all(bodies.map(async (body) => (await pool.post('/check', body)).body)), bodies);
  assert.equal(options.sockets.length, 256);
});

test('when the daemon is silent, the calls that wait fail with the first timeout', async (t) => {
  const options = await proxy(t, () => {});
  const pool = new Pool({ ...options, timeoutMs: 100 });
  await Promise.all(Array.from({ length: 1000 }, () => assert.rejects(pool.post('/check', '{}'), /timed out/)));
  assert.ok(options.sockets.length <= 256);
});
