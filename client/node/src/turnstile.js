// Starts admitted requests a slice of time at a time, and lets the event loop poll between slices.
//
// Without it a busy process runs a whole batch of handlers before it next reads a socket. The queue then
// forms in the kernel, before the check, where nothing can be refused or timed. With it the queue forms here.
import { nextTick } from 'node:process';
import { setImmediate as nextTurn } from 'node:timers/promises';

const sliceMs = 5;
const pollTurns = 16; // between slices, as Node accepts one connection a turn

/** @type {(() => void)[]} at most one for each request that the server has open */
const waiting = [];
let running = false;

/** @returns {Promise<void>} */
export function awaitTurn() {
  return new Promise((start) => {
    waiting.push(start);
    if (!running) run();
  });
}

async function run() {
  running = true;
  for (let turns = 1; waiting.length > 0; turns = pollTurns) {
    const paused = performance.now();
    do await nextTurn();
    while (--turns > 0 && performance.now() < paused + sliceMs);

    // However long other work takes, new requests get as long.
    const resumed = performance.now();
    const until = resumed + Math.max(sliceMs, resumed - paused);
    do {
      waiting.shift()?.();
      await new Promise(nextTick); // after the handler's first steps
    } while (waiting.length > 0 && performance.now() < until);
  }
  running = false;
}
