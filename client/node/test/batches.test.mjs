import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { text } from 'node:stream/consumers';
import { test } from 'node:test';
import { Client } from '../index.js';
import { Pool } from '../src/pool.js';
import { daemon } from './daemon.mjs';
import { serve } from './serve.mjs';

const paths = (post) => post.mock.calls.map((call) => call.arguments[0]).filter((path) => path !== '/report');

test('checks of one turn travel together, and each gets what it would alone', async (t) => {
  const post = t.mock.method(Pool.prototype, 'post');
  const client = new Client(daemon);
  const check = (key) => client.check({ key, policy: 'small' });
  const alone = await check(randomUUID());
  const key = randomUUID();
  const [first, bad, second, third] = await Promise.allSettled([key, '', key, key].map(check));
  assert.deepEqual(paths(post), ['/check', '/batch']);
  const timeless = (decision) => ({ ...decision, headers: { ...decision.headers, 'x-ratelimit-reset': '' } });
  assert.deepEqual(timeless(first.value), timeless(alone));
  assert.deepEqual([bad.reason.code, second.value.remaining, third.value.reason], ['invalid_key', 0, 'limited']);
  assert.ok(third.value.headers['retry-after'] > 0);
});

test('a batch is bounded, and an oversized check fails alone', async (t) => {
  const post = t.mock.method(Pool.prototype, 'post');
  const client = new Client(daemon);
  const keys = [...Array(66).fill('k'), 'k'.repeat(100_000), 'k', 'k'];
  const outcomes = await Promise.allSettled(keys.map((key) => client.peek({ key })));
  assert.deepEqual(paths(post), ['/batch', '/batch', '/check', '/batch']);
  assert.deepEqual(outcomes.map(({ status }) => status === 'fulfilled'), keys.map((key) => key === 'k'));
});

test('a batch that gets no answer is not sent again, and is one failure to the breaker', async (t) => {
  const post = t.mock.method(Pool.prototype, 'post');
  const rude = createServer((socket) => socket.once('data', () => socket.destroy()));
  await once(rude.listen(0, '127.0.0.1'), 'listening');
  t.after(() => rude.close());
  const port = await serve(t, { url: `http://127.0.0.1:${rude.address().port}`, onError() {} });
  for (let round = 0; round < 2; round++) {
    const socket = connect(port, '127.0.0.1');
    socket.write(`${'GET / HTTP/1.1\r\nHost: x\r\n\r\n'.repeat(9)}GET / HTTP/1.0\r\n\r\n`);
    assert.equal((await text(socket)).match(/ 200 OK/g).length, 10);
  }
  assert.deepEqual(paths(post), ['/batch', '/batch']);
});
