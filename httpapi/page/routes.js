/* global el, row, count, seconds -- from the page's other scripts */
/* exported routesTable */

const MAX_HEALTHY_ROUTES = 8; // routes that are cut or degraded are always shown
const STATES = {
  healthy: ['Healthy', 'good'],
  degraded: ['Degraded', 'warn', 'it is slow, and load is not the cause'],
  at_ceiling: ['At its ceiling', 'bad', 'far more is in flight than usual'],
  probing: ['Probing', 'bad', 'admitting less for a moment, to measure its baseline'],
  limited: ['Limited', 'bad', 'more requests would only queue'],
  yielding: ['Yielding', 'bad', 'another route may be waiting behind it'],
};

function routeRow(route, observed, repeated) {
  const [state, color, why] = STATES[route.state];
  const known = (n) => (n > 0 ? seconds(n) : 'unknown');
  return row('td', [
    el('span', '', route.name, repeated ? el('span', 'faint', ` ${route.id}`) : null),
    el('span', '', el('b', color, observed && route.cut ? `Would be ${state.toLowerCase()}` : state), why ? `: ${why}` : null),
    count(route.in_flight),
    route.limit == null ? 'none' : el('span', route.cut ? '' : 'faint', count(route.limit)),
    known(route.latency),
    known(route.baseline),
    `${count(route.admitted)}/s`,
    `${count(route.shed)}/s`,
  ]);
}

// routesTable lists a target's routes. The daemon sends cut routes first, and then the busiest.
function routesTable({ routes, would }) {
  if (!routes.length) return null;
  // Idle routes are hidden, unless all routes are idle.
  const idle = (r) => r.in_flight + r.admitted + r.shed < 0.05;
  const wanted = routes.every(idle) ? () => true : (r) => !idle(r);
  let healthy = 0;
  const shown = routes.filter((r) => r.state !== 'healthy' || (wanted(r) && ++healthy <= MAX_HEALTHY_ROUTES));
  const hidden = routes.length - shown.length;
  const repeated = (route) => routes.some((r) => r !== route && r.name === route.name);
  return el('div', 'routes',
    el('table', '',
      row('th', ['Route', 'State', 'In flight', 'Limit', 'Latency', 'Baseline', 'Admitted', 'Shed']),
      ...shown.map((r) => routeRow(r, would != null, repeated(r)))),
    hidden ? el('p', 'faint', `Healthy routes not shown: ${hidden}.`) : null);
}
