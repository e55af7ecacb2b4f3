// Turns samples into medians, ratios and verdicts.
import { costsAtMost, FASTEST_PEER } from './targets.js';

/** How much more than in the build of `--baseline` a call may cost. */
const MOST_SLOWDOWN = 1.2;

function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** Only samples of one round met the same conditions, so they are divided before the median is taken. */
const ratio = (a, b) => median(a.samples.map((sample, round) => sample / b.samples[round]));

function judge(target, subject, rival) {
  if (!subject || (target.against && !rival)) return { ...target, met: undefined };
  const figure = (own, other) => ({ speed: other / own, cost: own / other, amount: own })[target.kind];
  const passes = (value) => (target.kind === 'speed' ? value >= target.limit : value <= target.limit);
  const byRound = subject.samples.map((sample, round) => figure(sample, rival?.samples[round]));
  const value = median(byRound);
  return {
    ...target,
    rival: rival?.name,
    value,
    lowest: Math.min(...byRound),
    highest: Math.max(...byRound),
    met: passes(value),
    roundsMet: byRound.filter(passes).length,
  };
}

export function summarise(workload, records) {
  const measured = records
    .filter(({ failure }) => failure === undefined)
    .map((record) => ({ ...record, median: median(record.samples) }));
  const named = (wanted) => measured.find(({ name }) => name === wanted);

  const peers = measured.filter(({ role }) => role === 'peer').sort((a, b) => ratio(a, b) - 1);
  const peersListed = workload.field.filter(({ role }) => role === 'peer').length;
  const floor = named('floor');
  const againstBaseline = measured
    .filter(({ baselineOf }) => baselineOf)
    .map(({ name, baselineOf }) => costsAtMost(baselineOf, MOST_SLOWDOWN, name));

  return {
    name: workload.name,
    title: workload.title,
    row: workload.row,
    unit: workload.unit,
    rounds: measured[0]?.samples.length ?? 0,
    peersMissing: peersListed - peers.length,
    entrants: measured.map((entrant) => ({
      ...entrant,
      spread:
        (Math.max(...entrant.samples) - Math.min(...entrant.samples)) / 2 / Math.abs(entrant.median) || 0,
      floors: floor && ratio(entrant, floor),
      speed: peers[0] && ratio(peers[0], entrant),
    })),
    targets: [...workload.targets, ...againstBaseline].map((target) =>
      judge(
        target,
        named(target.entrant),
        target.against === FASTEST_PEER ? peers[0] : named(target.against),
      ),
    ),
    failures: records
      .filter(({ failure }) => failure !== undefined)
      .map(({ name, failure }) => ({ name, failure })),
  };
}
