// Draws the workloads that have a `row`, two to a line, on one scale.

// Mid tones and no background: a colour-scheme query would follow the system's theme, not the page's.
const INK = '#757d87';
const ACCENT = '#2f7de1';

const MARGIN = 12;
const HEADER = 56;
const PANEL_WIDTH = 440;
const LABEL_WIDTH = 150;
const BAR_WIDTH = 230;
const LINE = 19;
/** Longer bars are cut, or the slowest peer would flatten all the others. */
const MOST_FLOORS = 15;

const escape = (text) => text.replaceAll('&', '&amp;').replaceAll('<', '&lt;');
const text = (x, y, content, attributes = '') =>
  `<text x="${x}" y="${y}" ${attributes}>${escape(content)}</text>`;
const length = (floors) => Math.round((Math.min(floors, MOST_FLOORS) / MOST_FLOORS) * BAR_WIDTH);
const barsOf = ({ entrants }) =>
  entrants.filter(({ name }) => name !== 'floor').sort((a, b) => a.floors - b.floors);

function drawBar({ name, role, floors }, y) {
  const width = length(floors);
  const colour = role === 'own' ? ACCENT : INK;
  const paint =
    role === 'unranked'
      ? `fill="none" stroke="${INK}"`
      : `fill="${colour}" fill-opacity="${name === 'millrace' ? 1 : 0.55}"`;
  const outline = floors > MOST_FLOORS ? `h${width - 7}l7 6l-7 6` : `h${width}v12`;
  const font = `fill="${colour}" font-weight="${name === 'millrace' ? 700 : 400}"`;
  return [
    text(LABEL_WIDTH - 8, y + 10, name, `text-anchor="end" ${font}`),
    `<path d="M${LABEL_WIDTH} ${y}${outline}H${LABEL_WIDTH}z" ${paint}/>`,
    text(LABEL_WIDTH + Math.max(width, length(1)) + 6, y + 10, floors.toFixed(floors < 10 ? 1 : 0), font),
  ];
}

function drawPanel(result, x, y) {
  const bars = barsOf(result);
  return [
    `<g transform="translate(${x} ${y})">`,
    text(0, 12, result.title, 'font-size="13" font-weight="700"'),
    ...bars.flatMap((bar, index) => drawBar(bar, 26 + index * LINE)),
    `<path d="M${LABEL_WIDTH + length(1)} 21v${bars.length * LINE + 3}" stroke="${INK}" stroke-dasharray="2 3"/>`,
    '</g>',
  ];
}

export function drawChart({ machine, mixed, results }) {
  const rows = results.filter(({ row, entrants }) => row && entrants[0]?.floors !== undefined);
  const panels = [];
  let y = HEADER + MARGIN;
  for (let first = 0; first < rows.length; first += 2) {
    const pair = rows.slice(first, first + 2);
    panels.push(...pair.flatMap((result, column) => drawPanel(result, MARGIN + column * PANEL_WIDTH, y)));
    y += 44 + LINE * Math.max(...pair.map((result) => barsOf(result).length));
  }

  const title = 'Cost per item, in floors (shorter is faster)';
  const [width, height] = [2 * (PANEL_WIDTH + MARGIN), y + 34];
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}"`,
    ` role="img" font-family="system-ui, Helvetica, Arial, sans-serif" font-size="12" fill="${INK}">`,
    `<title>${title}</title>`,
    text(MARGIN, 26, title, 'font-size="16" font-weight="700"'),
    text(MARGIN, 45, 'One floor, the dashed line, is the same loop with bare promises and no library.'),
    ...panels,
    text(MARGIN, y + 4, `Hollow bars are not ranked. Pointed bars are cut at ${MOST_FLOORS} floors.`),
    text(MARGIN, y + 22, `${machine}${mixed ? ', mixed item types' : ''}`),
    '</svg>\n',
  ].join('\n');
}
