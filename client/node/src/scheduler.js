'use strict';
// Starts admitted requests a slice of time at a time, and lets the event loop poll between slices.
//
// Without it a busy process runs a whole batch of handlers before it next reads a socket. The queue then
// forms in the kernel, before the check, where nothing can be refused or timed. With it the queue forms here.
const { nextTick } = require('node:process');
const { setImmediate: nextTurn } = require('node:timers/promises');

const sliceMs = 5;
// Turns of the loop between two slices. Node accepts only one connection a turn, and idle turns are cheap.
const pollTurns = 16;

/** @type {(() => void)[]} at most one for each request that the server has open */
const waiting = [];
let running = false;

/** @returns {Promise<void>} */
function awaitTurn() {
  return new Promise((start) => {
    waiting.push(start);
    if (!running) run();
  });
}

async function run() {
  running = true;
  await nextTurn();
  for (let length = sliceMs; ; length = Math.max(sliceMs, await poll())) {
    const until = performance.now() + length;
    do {
      waiting.shift()?.();
      await new Promise(nextTick); // ticks come after all pending promises, so the handler has begun by then
    } while (waiting.length > 0 && performance.now() < until);
    if (waiting.length === 0) break;
  }
  running = false;
}

// Gives how long it took. The next slice is as long, so that other work cannot starve new requests.
async function poll() {
  const began = performance.now();
  for (let turn = 0; turn < pollTurns; turn++) {
    await nextTurn();
    if (performance.now() >= began + sliceMs) break;
  }
  return performance.now() - began;
}

module.exports = { awaitTurn };
