'use strict';
const { RefusedError } = require('./errors.js');

/** @typedef {'routes' | 'preflights' | 'limits'} Feature */

const retryAfterMs = 60_000;

/** @type {Record<Feature, string[]>} the fields of checks and reports that an older daemon may refuse */
const fieldsOf = {
  routes: ['method', 'path', 'route', 'tags', 'in_flight', 'cancelled'],
  preflights: ['preflight'],
  limits: ['limits'],
};
const features = /** @type {Feature[]} */ (Object.keys(fieldsOf));

// Gets along with older daemons, by learning which features they lack.
class Compat {
  #onOld;
  /** @type {Map<Feature, number>} when to try each feature that has been refused */
  #retryAt = new Map();

  /** @param {(error: RefusedError) => void} onOld told once for each feature */
  constructor(onOld) {
    this.#onOld = onOld;
  }

  /**
   * Calls send with the features to leave out, and again if another is refused. A refused call charges nothing, so that is safe.
   * @template T @param {(lacking: Feature[]) => Promise<T>} send @returns {Promise<T>}
   */
  async call(send) {
    /** @type {Feature[]} */
    const lacking = [];
    for (const [feature, time] of this.#retryAt) if (performance.now() < time) lacking.push(feature);
    for (;;) {
      try {
        return await send(lacking);
      } catch (error) {
        const feature = refusedFeature(error);
        if (!feature || lacking.includes(feature)) throw error;
        if (!this.#retryAt.has(feature)) this.#onOld(tooOld(feature));
        this.#retryAt.set(feature, performance.now() + retryAfterMs);
        lacking.push(feature);
      }
    }
  }
}

/** @param {unknown} error */
function refusedFeature(error) {
  if (!(error instanceof RefusedError) || error.code !== 'unknown_field') return undefined;
  const field = /unknown field "(\w+)"/.exec(error.message)?.[1] ?? '';
  return features.find((feature) => fieldsOf[feature].includes(field));
}

/** @param {Feature} feature */
function tooOld(feature) {
  const what = feature === 'limits' ? 'the limits in a check' : feature;
  return new RefusedError(400, 'unknown_field', `the daemon is too old to know ${what}, so its policies apply without them`);
}

/** Gives a check without the fields of these features. @param {Record<string, any>} check @param {Feature[]} lacking @returns {object} */
function without(check, lacking) {
  if (lacking.length === 0) return check;
  const rest = { ...check };
  for (const feature of lacking) for (const field of fieldsOf[feature]) rest[field] = undefined;
  if (Array.isArray(rest.checks)) rest.checks = rest.checks.map((each) => without(each, lacking));
  return rest;
}

module.exports = { Compat, without };
