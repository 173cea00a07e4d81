// These tests need daemons, which TestIntegrationTheClientsOwnTests starts.
export const daemon = { url: process.env.ADAPTIVED_URL, token: process.env.ADAPTIVED_API_TOKEN, timeoutMs: 60_000 };

export function block(ms) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}
