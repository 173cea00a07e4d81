import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { Agent } from 'node:http';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { RefusedError } from '../index.js';
import { Compat } from '../src/compat.js';
import { Pool } from '../src/pool.js';
import { buildCheck } from '../src/check.js';
import { Report } from '../src/report.js';
import { Reporter } from '../src/reporter.js';
import { routeFields, routeOf } from '../src/route.js';
import { awaitTurn } from '../src/scheduler.js';
import { block, daemon } from './daemon.mjs';
import { get, serve } from './serve.mjs';

test('lag while a request is checked is latency', async (t) => {
  const add = t.mock.method(Reporter.prototype, 'add');
  await get(await serve(t, { key: () => void setImmediate(block, 500) }));
  assert.ok(add.mock.calls[0].arguments[1] > 450);
});

test('lag before a request is seen is latency, unless the loop has rested since', async (t) => {
  const add = t.mock.method(Reporter.prototype, 'add');
  const socket = connect(await serve(t), '127.0.0.1');
  const send = () => socket.write('GET / HTTP/1.1\r\nHost: x\r\n\r\n');
  await sleep(100);
  send();
  block(2000);
  await once(socket, 'data');
  block(2000);
  await sleep(100);
  send();
  await once(socket, 'data');
  assert.deepEqual(add.mock.calls.map((call) => call.arguments[1] > 1900), [true, false]);
});

test("a handler's own time is not also lag for its client's next request", async (t) => {
  const add = t.mock.method(Reporter.prototype, 'add');
  let ms = 2000;
  const socket = connect(await serve(t, {}, () => void block(ms)), '127.0.0.1');
  for (; ms >= 0; ms -= 2000) {
    socket.write('GET / HTTP/1.1\r\nHost: x\r\n\r\n');
    await once(socket, 'data');
  }
  assert.deepEqual(add.mock.calls.map((call) => call.arguments[1] > 1900), [true, false]);
});

test('the loop turns between slow handlers, and keeps their order', async () => {
  const events = [];
  await Promise.all([0, 1].map(async (i) => {
    await awaitTurn();
    events.push(i);
    setImmediate(() => events.push('turn'));
    block(200);
  }));
  assert.deepEqual(events.slice(0, 3), [0, 'turn', 1]);
});

test('a failing key goes to next, and a failing onError to a warning', async (t) => {
  assert.equal(await get(await serve(t, { key: () => Promise.reject(new Error('no database')) })), 'no database');
  const warned = once(process, 'warning');
  assert.equal(await get(await serve(t, { policy: 'unknown', onError: (error) => Promise.reject(error) })), 'ok');
  assert.match(String(await warned), /unknown_policy/);
});

test('a function that throws nothing still stops its request', async (t) => {
  assert.match(await get(await serve(t, { key: () => Promise.reject() })), /gave no error/);
});

test('functions that throw for a preflight do not refuse it', async (t) => {
  const fail = () => assert.fail('no credentials');
  const port = await serve(t, { skip: fail, key: fail, policy: fail, cost: fail, limits: fail }, (req, res) => res.getHeader('x-ratelimit-limit'));
  const headers = { origin: 'https://example.com', 'access-control-request-method': 'PUT' };
  assert.deepEqual([await get(port, { method: 'OPTIONS', headers }), await get(port, { method: 'OPTIONS' })], ['1000', 'no credentials']);
});

test('a refusal keeps the usual parts that the application leaves out', async (t) => {
  const refused = async (refusal) => {
    const answer = await fetch(`http://127.0.0.1:${await serve(t, { policy: 'small', key: 'spam', refusal })}`);
    return `${answer.status} ${answer.headers.get('content-type')} ${(await answer.text()).slice(0, 18)}`;
  };
  assert.equal(await refused(() => ({ status: 403 })), '403 application/json {"error":"blocked"');
  assert.equal(await refused(async () => ({ headers: { 'Content-Type': 'text/html' }, body: '<p>No' })), '429 text/html <p>No');
  assert.equal(await refused(() => assert.fail('for next')), '200 null for next');
});

test("an inner middleware's refusal, skip or free request leaves no latency", async (t) => {
  const [add, cancel] = ['add', 'cancel'].map((name) => t.mock.method(Reporter.prototype, name));
  for (const inner of [{ policy: 'small', key: 'spam' }, { skip: () => true }, { cost: 0 }]) await get(await serve(t, [{}, inner]));
  assert.deepEqual([add.mock.callCount(), cancel.mock.calls.map((call) => call.arguments[1])], [0, [0, 0, 0]]);
});

test('the innermost middleware with a tag reports the latency, or else the outermost', async (t) => {
  const add = t.mock.method(Reporter.prototype, 'add');
  for (const policies of [['default', 'gold', 'small'], ['small', 'ip']]) {
    await get(await serve(t, policies.map((policy) => ({ policy, key: policy === 'ip' ? '192.0.2.1' : randomUUID() }))));
  }
  assert.deepEqual(add.mock.calls.map((call) => call.arguments[0].policy), ['gold', 'small']);
});

test('a flood on one connection neither escapes its limit nor opens a connection for each check', async (t) => {
  const opened = t.mock.method(Agent.prototype, 'createConnection');
  const socket = connect(await serve(t, { policy: 'small', key: randomUUID() }), '127.0.0.1');
  socket.write(`${'GET / HTTP/1.1\r\nHost: x\r\n\r\n'.repeat(999)}GET / HTTP/1.0\r\n\r\n`);
  const answers = await text(socket);
  assert.deepEqual([answers.match(/ 200 OK/g).length, answers.match(/ 429 Too/g).length], [2, 998]);
  assert.ok(opened.mock.callCount() < 300);
});

test('work before a long body is read is latency', async (t) => {
  const add = t.mock.method(Reporter.prototype, 'add');
  const port = await serve(t, {}, async (req) => {
    await sleep(300);
    return String((await text(req)).length);
  });
  assert.equal(await (await fetch(`http://127.0.0.1:${port}`, { method: 'POST', body: 'x'.repeat(1e6) })).text(), '1000000');
  assert.ok(add.mock.calls[0].arguments[1] > 290);
});

test('nothing keeps a process alive', async () => {
  const program = `
    import { createServer, get } from 'node:http';
    import { middleware } from ${JSON.stringify(import.meta.resolve('../index.js'))};
    const protect = middleware(${JSON.stringify(daemon)});
    const server = createServer((req, res) => protect(req, res, () => res.end())).listen(0, '127.0.0.1', () => {
      get({ host: '127.0.0.1', port: server.address().port, agent: false }, (res) => {
        console.log(res.resume().headers['x-ratelimit-limit']);
        setTimeout(() => server.close(), 200); // after a report
      });
    });`;
  const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '--eval', program], { timeout: 30_000 });
  assert.equal(stdout, '1000\n');
});

test("without a key it is the peer's network", async () => {
  const peers = ['2001:db8:1:2:3::4', '2001:db8::1:2:3:4:5', '::ffff:1.2.3.4', 'fe80::1%a', '::1', '1.2.3.4:56', '[2001:db8::1]:56', undefined];
  const keys = await Promise.all(peers.map(async (peer) => (await buildCheck({}, {}, {}, () => [peer])).key));
  assert.deepEqual(keys, ['2001:db8:1:2::', '2001:db8:0:1::', '1.2.3.4', 'fe80::', '::', '1.2.3.4', '2001:db8::', '127.0.0.1']);
});

test('any cost becomes one that the daemon takes, or is left to it', async () => {
  const costs = await Promise.all([0, 1.2, -1, null, NaN, '', Infinity].map(async (cost) => (await buildCheck({ cost }, {}, {}, () => [])).cost));
  assert.deepEqual(costs, [0, 2, undefined, undefined, undefined, undefined, 1e9]);
});

test('a full report is a fair sample', async (t) => {
  const post = t.mock.method(Pool.prototype, 'post');
  const reporter = new Reporter(daemon, new Compat(), () => {});
  const tagOf = (ms) => `00000001.00000${ms}`;
  for (let i = 0; i < 16384; i++) {
    const ms = Math.floor(i / 4096);
    const admission = { policy: 'gold', tag: tagOf(ms) };
    reporter.admit(admission);
    reporter.add(admission, ms, true);
  }
  const sent = () => post.mock.calls.find((call) => JSON.parse(call.arguments[1]).policy === 'gold');
  const awake = setInterval(() => {}, 1000); // the reporter keeps no process alive
  t.after(() => clearInterval(awake));
  while (!sent()) await sleep(10);
  const { latencies_ms: latencies, requests, errors, tags } = JSON.parse(sent().arguments[1]);
  assert.deepEqual([latencies.length, requests, errors, (await sent().result).status], [4096, 16384, 16384, 204]);
  assert.ok(Math.abs(latencies.filter((ms) => ms === 0).length - 1024) < 250);
  assert.deepEqual(tags, latencies.map(tagOf));
});

test('a report has room for so many cancelled requests and routes', () => {
  const report = new Report();
  for (let i = 0; i <= 4096; i++) report.cancel('a.b', 5, false);
  report.setInFlight(new Map(Array.from({ length: 300 }, (_, i) => [`r${i}`, i + 1])));
  const { cancelled, tags, in_flight: inFlight } = report.fields();
  assert.deepEqual([cancelled.length, tags, Object.keys(inFlight).length, inFlight.r299], [4096, ['a.b'], 256, 300]);
});

test('any route becomes one that the daemon takes', () => {
  assert.deepEqual(routeFields({ method: 'M'.repeat(99), path: '/\ud800"\\\x7f?secret', route: `/${'é'.repeat(999)}` }), {
    method: 'M'.repeat(32), path: '/%EF%BF%BD%22%5C%7F', route: `/${'%C3%A9'.repeat(99)}`.slice(0, 256),
  });
});

test('a whole URL gives its path, which is not clean if routers may disagree on it', () => {
  const urls = ['http://x:80/health?a', 'http://[::1]', '/health#/x', 'http:///health', 'http://x:y/health', 'http://me@x/login'];
  assert.deepEqual(urls.map((url) => routeOf({ url }).path), ['/health', '/', '/health', '//health', '//health', '//login']);
});

test('handlers that never answer a client that has left do not stay in flight, even if pipelined', { timeout: 60_000 }, async (t) => {
  const cancel = t.mock.method(Reporter.prototype, 'cancel');
  let begun = 0;
  const socket = connect(await serve(t, {}, () => new Promise(() => begun++)), '127.0.0.1');
  socket.write('GET / HTTP/1.1\r\nHost: x\r\n\r\n'.repeat(20));
  while (begun < 20) await sleep(10, null, { signal: t.signal });
  socket.destroy();
  while (cancel.mock.callCount() < 20) await sleep(10, null, { signal: t.signal });
  assert.ok(cancel.mock.calls.every((call) => call.arguments[1] < 5000));
});

test('each feature that an old daemon lacks is told of once, and tried each minute', async (t) => {
  const [told, sent, began] = [t.mock.fn(), [], performance.now()];
  const compat = new Compat(told);
  const now = t.mock.method(performance, 'now');
  for (const ms of [0, 59_000, 61_000]) {
    now.mock.mockImplementation(() => began + ms);
    await compat.call(async (lacking) => {
      sent.push(lacking.join('+'));
      const field = !lacking.includes('preflights') ? 'preflight' : !lacking.includes('limits') && 'limits';
      if (field) throw new RefusedError(400, 'unknown_field', `unknown field "${field}" in the body`);
    });
  }
  const learning = ['', 'preflights', 'preflights+limits'];
  assert.deepEqual([sent, told.mock.callCount()], [[...learning, 'preflights+limits', ...learning], 2]);
});
