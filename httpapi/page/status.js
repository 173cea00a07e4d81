/* global el, row, chart, routesTable -- chart.js and routes.js come first in the page */

const HISTORY_MS = 300000;
const PHASES = { // the worst first
  at_floor: ['At its floor', 'bad'],
  limiting: ['Limiting', 'warn'],
  degraded: ['Degraded', 'warn'],
  unknown: ['No readings', 'warn'],
  pinned: ['Pinned', 'violet'],
  recovering: ['Recovering', 'blue'],
  healthy: ['Healthy', 'good'],
};

const count = (n) => n.toLocaleString('en', { maximumFractionDigits: n < 10 ? 1 : 0 });
const percent = (n) => `${count(n * 100)}%`;
const seconds = (n) => (n < 1 ? `${count(n * 1000)} ms` : `${count(n)} s`);
const clock = (time) => new Date(time).toLocaleTimeString('en-GB');

function period(ms) {
  const [size, unit] = [[864e5, 'day'], [36e5, 'h'], [6e4, 'min'], [1e3, 's']].find(([n]) => ms % n === 0) ?? [1, 'ms'];
  return ms === size ? unit : `${ms / size} ${unit}`;
}

// field reads a field whose name the user chose. It ignores inherited fields, such as "constructor".
const field = (object, name) => (object && Object.hasOwn(object, name) ? object[name] : null);

function rateLines(rates) {
  return [['allowed', 'good'], ['limited', 'warn'], ['shed', 'bad']]
    .map(([label, color]) => ({ label, color, value: (m) => rates(m)?.[label] }));
}

function advice({ usual, suggested_threshold: suggested }, format) {
  if (usual == null) return null;
  return `Usually ${format(usual)}${suggested == null ? '.' : `; a threshold of ${format(suggested)} would suit that.`}`;
}

// badge returns a target's phase in words, and its colour.
function badge({ phase, would }) {
  if (!would || phase === 'pinned') return PHASES[phase];
  return ['limiting', 'at_floor'].includes(would.phase) ? ['Observing: would be limiting', 'warn'] : ['Observing', 'blue'];
}

function signalChart(signal, moments, at) {
  const format = { latency: seconds, custom: count }[signal.kind] ?? percent;
  return chart(`${signal.name}, from ${signal.source}`, moments, format, [
    { label: 'now', color: signal.value > signal.threshold ? 'bad' : 'blue', none: 'unknown', value: (m) => field(at(m)?.signals, signal.name) },
    { label: 'threshold', color: 'faint', dashed: true, value: () => signal.threshold },
  ], { note: signal.error, advice: advice(signal, format), ceiling: 3 * signal.threshold });
}

function targetSection(target, policies, moments) {
  const at = (m) => field(m.targets, target.name);
  const [phase, color] = badge(target);
  const decided = (m) => (target.would ? at(m)?.would : at(m));
  const scales = [['high', 'violet'], ['normal', 'blue'], ['low', 'warn']]
    .filter(([label]) => label === 'normal' || policies.some((p) => p.target === target.name && p.priority === label))
    .map(([label, color]) => ({ label, color, value: (m) => decided(m)?.scales[label] }));
  const changes = target.changes.slice(0, 6).map((c) => el('li', '', el('time', '', clock(c.at)), el('span', '', c.message)));
  return el('section', '',
    el('div', 'title', el('h2', '', target.name), el('span', `phase ${color}`, phase),
      target.pin ? el('span', 'faint', `until ${clock(target.pin.until)}`) : null),
    el('p', 'summary', target.summary),
    routesTable(target),
    el('div', 'charts',
      ...target.signals.map((signal) => signalChart(signal, moments, at)),
      chart('Budget, per second', moments, count, [
        { label: 'admitted', color: 'good', value: (m) => at(m)?.rates.allowed },
        { label: target.would ? 'would be' : 'budget', color: 'blue', dashed: true, none: 'unlimited', value: (m) => decided(m)?.budget },
      ]),
      chart(target.would ? 'Scale of limits, if enforced' : 'Scale of limits, by priority', moments, percent, scales),
      chart('Traffic per second, all daemons', moments, count, rateLines((m) => at(m)?.rates))),
    el('h3', '', 'Recent changes'),
    changes.length ? el('ol', '', ...changes) : el('p', 'faint', 'None since this daemon started.'));
}

function limitsSection(policies, moments) {
  const rows = policies.flatMap((p) => p.limits.map((l) => {
    const rate = (n, burst) => `${count(n)}/${l.calendar ? `${l.calendar} (${l.timezone})` : period(l.period_ms)}${l.algorithm.endsWith('bucket') ? `, burst ${count(burst)}` : ''}`;
    const text = l.lease_ms ? (n) => `${count(n)} at once` : rate;
    return row('td', [
      `${p.name}${p.shadow ? ' (shadow)' : ''} · ${l.name}`,
      el('b', l.count < l.configured_count ? 'warn' : '', text(l.count, l.capacity)),
      text(l.configured_count, l.configured_capacity),
      l.algorithm.replace('_', ' '),
      l.adaptive ? `${p.target}, ${p.priority} priority` : 'fixed',
    ]);
  }));
  return el('section', '',
    el('h2', '', 'Limits in force'),
    el('table', '', row('th', ['Policy · limit', 'Now', 'Configured', 'Algorithm', 'Adapts to']), ...rows),
    policies.some((p) => p.limits.some((l) => l.count < l.configured_count))
      ? el('p', 'faint', 'Reduced limits do not apply to keys within their fair share, or to healthy routes while only other routes are cut. Pinned limits apply to all.') : null,
    el('div', 'charts', chart('Checks per second, this daemon', moments, count, rateLines((m) => m.checks))));
}

function warnings({ store, config }) {
  return [
    ...store.outages.map((o) => ['bad', `Redis (${o.node}) has been failing since ${clock(o.since)}. Checks are answered from memory.\n${o.cause}`]),
    ...store.refusals.map((r) => ['bad', `Redis refuses the job of ${r.job}.\n${r.cause}`]),
    config.error ? ['warn', `The config file was not reloaded, so the previous version is in force.\n${config.error}`] : null,
    config.needs_restart.length ? ['warn', `These changes need a restart: ${config.needs_restart.join(', ')}.`] : null,
  ].filter(Boolean);
}

function showBanners(banners) {
  const box = document.getElementById('banners');
  const nodes = banners.map(([color, text]) => el('p', `banner ${color}`, text));
  // Screen readers announce every replacement.
  if (box.textContent !== nodes.map((n) => n.textContent).join('')) box.replaceChildren(...nodes);
}

function show(status, moments) {
  const { store, policies } = status;
  const rank = (t) => Object.keys(PHASES).indexOf(t.phase);
  const targets = [...status.targets].sort((a, b) => rank(a) - rank(b));
  const where = store.source === 'memory' ? 'counting in memory' : `${store.redis} · ${store.instances} daemon${store.instances > 1 ? 's' : ''}`;
  document.getElementById('facts').textContent = `${where} · ${status.version} · ${clock(status.now)}`;
  document.title = targets[0] && targets[0].phase !== 'healthy' ? `${PHASES[targets[0].phase][0]} · adaptived` : 'adaptived';
  showBanners(warnings(status));
  const main = document.getElementById('main');
  main.className = '';
  // Redrawing would drop text that someone is copying.
  if (!getSelection().isCollapsed && main.contains(getSelection().anchorNode)) return;
  main.replaceChildren(...targets.map((t) => targetSection(t, policies, moments)), limitsSection(policies, moments));
}

function momentOf(status) {
  const signals = (t) => Object.fromEntries(t.signals.map((s) => [s.name, s.value]));
  const targets = Object.fromEntries(status.targets.map((t) => [t.name, { ...t, signals: signals(t) }]));
  return { at_ms: Date.parse(status.now), checks: status.checks, targets };
}

async function poll() {
  let moments = [];
  let answeredAt = 0;
  for (;;) {
    const missed = Date.now() - answeredAt > 3000;
    let status = null;
    try {
      const response = await fetch(missed ? 'status?history' : 'status', { signal: AbortSignal.timeout(2500) });
      if (response.ok) status = await response.json();
    } catch { /* the banner below says so */ }
    if (status) {
      const now = momentOf(status);
      moments = [...(missed ? status.history ?? [] : moments), now].filter((m) => m.at_ms > now.at_ms - HISTORY_MS);
      answeredAt = Date.now();
      show(status, moments);
    } else {
      showBanners([['bad', `The daemon is not answering.${answeredAt ? ` What you see is from ${clock(answeredAt)}.` : ''}`]]);
      document.getElementById('main').className = 'old';
    }
    await new Promise((resolve) => setTimeout(resolve, 1000));
  }
}

poll();
