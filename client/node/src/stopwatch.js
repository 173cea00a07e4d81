/** @import { IncomingMessage, ServerResponse } from 'node:http' */
/** @typedef {'answered' | 'failed' | 'cancelled'} Ending */

// Node shows that a handler has ended only if it answers. One whose client has left may never do so.
const abandonedMs = 5000;

/**
 * Times a request until its answer begins, but for the time that it waits for its client, and reports it once.
 * @param {IncomingMessage} request @param {ServerResponse} response
 * @param {(ms: number, ending: Ending) => void} report
 */
export function time(request, response, report) {
  const { socket } = request;
  let total = 0;
  /** @type {number | undefined} while the watch runs */
  let since = performance.now();
  let done = false;
  const read = () => total + (since === undefined ? 0 : performance.now() - since);

  // A stream does not say when its reader waits. So if the body is still arriving,
  // the watch pauses from when the application begins to read it until it ends.
  if (!request.complete) {
    const pause = () => {
      if (!request.readableEnded) [total, since] = [read(), undefined];
    };
    if (request.readableFlowing !== null) pause();
    request.once('resume', pause).on('newListener', (event) => event === 'readable' && pause());
    request.once('end', () => (since ??= performance.now()));
  }

  // A pipelined request's response has no socket yet, and is not told if that closes.
  /** @type {import('node:events').EventEmitter} */
  const connection = response.socket === null ? socket.setMaxListeners(0) : response;
  /** @type {NodeJS.Timeout | undefined} */
  let timer;
  const stop = (/** @type {number} */ ms, /** @type {Ending} */ ending) => {
    if (done) return;
    done = true;
    clearTimeout(timer);
    connection.off('close', abandon);
    report(ms, ending);
  };
  const abandon = () => {
    timer = setTimeout(stop, request.complete ? abandonedMs : 0, read(), 'cancelled').unref();
  };
  connection.once('close', abandon);

  // The finish event would wait for the client to read everything.
  for (const name of /** @type {const} */ (['write', 'end', 'flushHeaders', 'destroy'])) {
    const original = response[name];
    /** @this {ServerResponse} @param {unknown[]} args */
    response[name] = function (...args) {
      if (socket.destroyed) stop(read(), 'cancelled');
      else stop(read(), response.statusCode >= 500 ? 'failed' : 'answered');
      return Reflect.apply(original, this, args);
    };
  }
}
