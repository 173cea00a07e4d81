// Makes one check, and fails open.
const url = process.env.ADAPTIVED_URL ?? 'http://127.0.0.1:8080';

async function check(key, policy) {
  const request = { method: 'POST', body: JSON.stringify({ key, policy }), signal: AbortSignal.timeout(1000) };
  const answer = await fetch(`${url}/check`, request).catch(() => null);
  if (!answer) return { allowed: true, reason: 'unreachable' };
  if (!answer.ok && answer.status !== 429) throw new Error(await answer.text());
  return answer.json();
}

console.log(JSON.stringify(await check('user:42', 'free')));
