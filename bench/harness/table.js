import { FASTEST_PEER } from './targets.js';

const amount = (value) => (value >= 100 ? Math.round(value).toLocaleString('en-US') : value.toFixed(1));
const ratio = (value) => value.toFixed(value < 0.1 ? 3 : 2);

function align(rows) {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  const pad = (cell, column) => (column === 0 ? cell.padEnd(widths[column]) : cell.padStart(widths[column]));
  return rows.map((row) => row.map(pad).join('   '));
}

function formatEntrants({ entrants, unit, rounds }) {
  const label = ({ name, role, unmixed }) =>
    name + (role === 'unranked' ? ' (not counted)' : '') + (unmixed ? ' (not mixed)' : '');
  const columns = [
    ['', label],
    [unit, ({ median }) => amount(median)],
    rounds > 1 && ['spread', ({ spread }) => `±${Math.round(spread * 100)}%`],
    entrants[0].floors !== undefined && ['floors', ({ floors }) => ratio(floors)],
    entrants[0].speed !== undefined && ['speed vs fastest peer', ({ speed }) => `${ratio(speed)}×`],
  ].filter(Boolean);
  return align([
    columns.map(([heading]) => heading),
    ...entrants.map((entrant) => columns.map(([, cell]) => cell(entrant))),
  ]);
}

function formatTarget(
  { kind, entrant, against, rival, limit, value, lowest, highest, met, roundsMet },
  result,
) {
  const { unit, rounds, peersMissing } = result;
  const caveat = against === FASTEST_PEER && peersMissing > 0 ? `; peers not measured: ${peersMissing}` : '';
  const show = kind === 'amount' ? amount : ratio;
  const range = rounds > 1 ? `, from ${show(lowest)} to ${show(highest)}` : '';
  const text = {
    speed: `${ratio(value)}× the speed of ${rival}, needs ${limit}×`,
    cost: `${ratio(value)}× the cost of ${rival}, allowed ${limit}×`,
    amount: `${amount(value)} ${unit}, allowed ${limit}`,
  }[kind];
  return `${met ? 'met   ' : 'MISSED'} ${entrant}: ${text} (held in ${roundsMet}/${rounds} rounds${range}${caveat})`;
}

export function formatTable(result) {
  const lines = [
    ...(result.entrants.length > 0 ? formatEntrants(result) : []),
    ...result.targets.filter(({ met }) => met !== undefined).map((target) => formatTarget(target, result)),
    ...result.failures.map(({ name, failure }) => `FAILED ${name}: ${failure.replaceAll('\n', '\n    ')}`),
  ];
  return [`${result.name}: ${result.title}`, ...lines].join('\n  ');
}

export function formatTotals(results) {
  const targets = results.flatMap((result) => result.targets);
  const count = (verdict) => targets.filter(({ met }) => met === verdict).length;
  const failures = results.flatMap((result) => result.failures).length;
  return `Targets: ${count(true)} met, ${count(false)} missed, ${count(undefined)} not measured. Failed entrants: ${failures}.`;
}
