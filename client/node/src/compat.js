import { RefusedError } from './errors.js';

const retryAfterMs = 60_000;

// Gets along with older daemons, which refuse the fields about routes.
export class Compat {
  #onOld;
  #retryAt = 0;

  /** @param {(error: RefusedError) => void} [onOld] told only the first time */
  constructor(onOld) {
    this.#onOld = onOld;
  }

  /**
   * Sends with those fields, unless they were refused lately. A refused call charges nothing, so it is safe to repeat without them.
   * @template T @param {(withRoutes: boolean) => Promise<T>} send @returns {Promise<T>}
   */
  async call(send) {
    if (performance.now() < this.#retryAt) return send(false);
    try {
      return await send(true);
    } catch (error) {
      if (!(error instanceof RefusedError) || error.code !== 'unknown_field') throw error;
      const result = await send(false); // this throws too if the unknown field is a caller's mistake
      if (this.#retryAt === 0) this.#onOld?.(new RefusedError(error.status, error.code, 'the daemon is too old to know routes, so limits apply without them'));
      this.#retryAt = performance.now() + retryAfterMs;
      return result;
    }
  }
}
