/** @import { IncomingMessage, ServerResponse } from 'node:http' */

/**
 * Times a request until its answer begins, but for the time that it waits for its client, and reports it once.
 * @param {IncomingMessage} request @param {ServerResponse} response
 * @param {(ms: number, failed: boolean) => void} report
 */
export function time(request, response, report) {
  let since = performance.now();
  let done = false;

  // A stream does not say when its reader waits, so a body that is still arriving restarts the watch.
  let uploading = !request.complete;
  if (uploading) {
    request.once('end', () => {
      uploading = false;
      since = performance.now();
    });
  }

  const stop = (/** @type {boolean} */ failed) => {
    if (done) return;
    done = true;
    const waitsForClient = uploading && request.readableFlowing !== null;
    report(waitsForClient ? 0 : performance.now() - since, failed && !request.socket?.destroyed);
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
