'use strict';
/* exported el, row, chart */

// el builds an element. Strings become text nodes, so a name is never parsed as HTML.
function el(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children.filter((child) => child != null));
  return node;
}

const row = (tag, cells) => el('tr', '', ...cells.map((cell) => el(tag, '', cell)));

function svg(tag, attributes) {
  const node = document.createElementNS('http://www.w3.org/2000/svg', tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

// chart draws lines over the moments. A line is {label, color, dashed, value, none}. value maps a moment
// to a number, or to null for a gap. none is the text that the legend shows for a gap. Values above the
// ceiling are clipped, so that one spike does not flatten the other values.
function chart(title, moments, format, lines, { note, advice, ceiling = Infinity } = {}) {
  const end = moments.at(-1).at_ms;
  const span = Math.max(60000, end - moments[0].at_ms);
  const top = Math.min(ceiling, Math.max(...lines.flatMap((line) => moments.map((m) => line.value(m) ?? 0)))) || 1;
  const plot = svg('svg', { viewBox: '0 0 1000 100', preserveAspectRatio: 'none', role: 'img', 'aria-label': title });
  for (const line of lines) {
    let d = '';
    let pen = 'M';
    for (const m of moments) {
      const value = line.value(m);
      if (value != null) d += `${pen}${(1000 - (end - m.at_ms) / span * 1000).toFixed(1)} ${(98 - Math.min(value / top, 1) * 94).toFixed(1)}`;
      pen = value == null ? 'M' : 'L';
    }
    plot.append(svg('path', { d, class: line.color + (line.dashed ? ' dashed' : '') }));
  }
  const legend = lines.map((line) => {
    const value = line.value(moments.at(-1));
    return el('span', line.color, `${line.label} `, el('b', '', value == null ? line.none : format(value)));
  });
  return el('figure', '',
    el('figcaption', '', title),
    el('div', 'legend', ...legend, note ? el('span', 'warn', note) : null, advice ? el('span', 'faint', advice) : null),
    plot,
    el('div', 'axis', el('span', '', `${Math.round(span / 1000)} s ago`), el('span', '', `0 to ${format(top)}`), el('span', '', 'now')));
}
