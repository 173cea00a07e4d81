/** @import { IncomingMessage, ServerResponse } from 'node:http' */

/**
 * Times a request until its answer begins, but for the time that it waits for its client, and reports it once.
 * @param {IncomingMessage} request @param {ServerResponse} response
 * @param {(ms: number, failed: boolean) => void} report
 */
export function time(request, response, report) {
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

  const stop = (/** @type {boolean} */ failed) => {
    if (!done) report(read(), failed && !request.socket?.destroyed);
    done = true;
  };

  // The finish event would wait for the client to read everything.
  for (const name of /** @type {const} */ (['write', 'end', 'flushHeaders'])) {
    const original = response[name];
    /** @this {ServerResponse} @param {unknown[]} args */
    response[name] = function (...args) {
      stop(response.statusCode >= 500);
      return Reflect.apply(original, this, args);
    };
  }
  response.once('close', () => stop(false));
}
