'use strict';
const warnEveryMs = 60_000;

class UnavailableError extends Error {
  name = 'UnavailableError';
}

class RefusedError extends Error {
  name = 'RefusedError';

  /** @param {number} status @param {string} code @param {string} message */
  constructor(status, code, message) {
    super(`${status} ${code}: ${message}`);
    this.status = status;
    this.code = code;
  }
}

/**
 * Gives a function that tells the application of an error, and never throws. Without a handler, it warns once a minute.
 * @param {(error: UnavailableError | RefusedError) => void} [onError] @returns {(error: Error) => void}
 */
function errorHandler(onError) {
  let nextWarning = 0;
  const warn = (/** @type {unknown} */ cause) => {
    if (performance.now() < nextWarning) return;
    nextWarning = performance.now() + warnEveryMs;
    process.emitWarning(`a call to adaptived failed, so requests may not get their limits: ${cause}`);
  };
  return (error) => void Promise.resolve(error).then(onError ?? warn).catch(warn);
}

/** Turns a thrown value into an error for next(), which would take undefined for success and run the handler unchecked. @param {any} thrown */
function failure(thrown) {
  return thrown || new Error("adaptived: one of the options' functions failed, and gave no error");
}

module.exports = { errorHandler, failure, RefusedError, UnavailableError };
