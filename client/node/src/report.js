'use strict';
// The most that one report holds.
const maxLatencies = 4096; // beyond that it holds a random sample
const maxCancelled = 4096;
const maxRoutes = 256;

// The requests that have ended under one policy since its last report.
class Report {
  /** @type {number[]} */
  #latencies = [];
  /** @type {string[]} one for each latency */
  #tags = [];
  /** @type {{ tag: string, ms: number, timed: boolean }[]} */
  #cancelled = [];
  /** @type {Record<string, number>} */
  #inFlight = {};
  #requests = 0;
  #errors = 0;

  /** @param {string} tag @param {number} ms @param {boolean} failed */
  add(tag, ms, failed) {
    this.#requests++;
    if (failed) this.#errors++;
    const place = this.#requests <= maxLatencies ? this.#requests - 1 : Math.floor(Math.random() * this.#requests);
    if (place < maxLatencies) [this.#latencies[place], this.#tags[place]] = [round(ms), tag];
  }

  /** @param {string} tag @param {number} ms @param {boolean} timed whether its handler ran, and was timed */
  cancel(tag, ms, timed) {
    if (this.#cancelled.length < maxCancelled) this.#cancelled.push({ tag, ms, timed });
    else this.add(tag, ms, false); // the daemon must still hear that it has ended
  }

  /** Copies the counts of the busiest routes. @param {Map<string, number>} counts */
  setInFlight(counts) {
    this.#inFlight = Object.fromEntries([...counts].sort((a, b) => b[1] - a[1]).slice(0, maxRoutes));
  }

  fields() {
    const cancelled = this.#cancelled.map(({ tag, ms }) => ({ tag: tag || undefined, waited_ms: round(ms) }));
    return { ...this.#totals(), tags: this.#tags, in_flight: this.#inFlight, cancelled };
  }

  // Gives the fields that an older daemon accepts, if there are any. It knows no cancellations, so they become latencies.
  fieldsWithoutRoutes() {
    for (const { tag, ms, timed } of this.#cancelled.splice(0)) if (timed) this.add(tag, ms, false);
    return this.#requests > 0 ? this.#totals() : undefined;
  }

  #totals() {
    const sampled = this.#requests > this.#latencies.length ? { requests: this.#requests } : {}; // the first release's daemons refuse the field
    return { latencies_ms: this.#latencies, errors: this.#errors, ...sampled };
  }
}

/** @param {number} ms */
function round(ms) {
  return Math.round(ms * 1000) / 1000;
}

module.exports = { Report };
