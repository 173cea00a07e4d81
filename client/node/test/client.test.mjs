import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { Client, RefusedError, UnavailableError } from '../index.js';
import { block, daemon } from './daemon.mjs';

test('a decision has every field', async () => {
  const { headers, resetMs, ...rest } = await new Client(daemon).check({ key: `ü${randomUUID()}`, policy: 'small' });
  assert.deepEqual(rest, {
    allowed: true, reason: 'ok', policy: 'small', limit: 2, remaining: 1, debt: 0, retryAfterMs: 0, delayMs: 0, scale: 1, source: 'memory',
  });
  assert.equal(Math.round(resetMs / 60_000), 30);
  assert.equal(Object.keys(headers).join(' '), 'x-ratelimit-limit x-ratelimit-remaining x-ratelimit-reset ratelimit ratelimit-policy');
});

test('invalid calls and options name their cause', async () => {
  await assert.rejects(new Client(daemon.url).check('user:42'), /a request is an object/);
  await assert.rejects(new Client({ ...daemon, token: 'wrong' }).check({ key: 'k' }), RefusedError);
  await assert.rejects(new Client(daemon).check({ key: 'k', policy: 'smal' }), { status: 400, code: 'unknown_policy' });
  assert.throws(() => new Client('127.0.0.1:8080'), /the url must be like/);
  assert.throws(() => new Client({ token: 'hush\n' }), (error) => /authorization/.test(error) && !/hush/.test(error));
});

test('a certificate is verified', async () => {
  const secure = { ...daemon, url: process.env.TLS_URL };
  await assert.rejects(new Client(secure).check({ key: 'k' }), UnavailableError);
  assert.ok((await new Client({ ...secure, tls: { ca: readFileSync(process.env.TLS_CA) } }).check({ key: 'k' })).allowed);
});

test('a blocked loop does not use up the timeout', async () => {
  const call = new Client({ ...daemon, timeoutMs: 2000 }).check({ key: 'k' });
  block(2500);
  assert.ok((await call).allowed);
});
