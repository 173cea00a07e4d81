export class UnavailableError extends Error {
  name = 'UnavailableError';
}

export class RefusedError extends Error {
  name = 'RefusedError';

  /** @param {number} status @param {string} code @param {string} message */
  constructor(status, code, message) {
    super(`${status} ${code}: ${message}`);
    this.status = status;
    this.code = code;
  }
}
