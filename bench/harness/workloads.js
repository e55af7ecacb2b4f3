// Finds the workload files and fills in their defaults.
import { readdirSync } from 'node:fs';
import { FASTEST_PEER } from './targets.js';

const folder = new URL('../workloads/', import.meta.url);
const names = readdirSync(folder)
  .filter((file) => file.endsWith('.js'))
  .map((file) => file.slice(0, -'.js'.length))
  .sort();

/** A filter is a part of a name. If it ends in a dot, it is the whole name. */
const matches = (name, filter) => (filter.endsWith('.') ? `${name}.` === filter : name.includes(filter));

const unknown = (name) => new Error(`No workload "${name}". There are: ${names.join(', ')}`);

export async function loadWorkload(name) {
  if (!names.includes(name)) throw unknown(name);
  const { default: spec } = await import(new URL(`${name}.js`, folder).href);
  const groups = { own: spec.entrants, peer: spec.peers, unranked: spec.unranked };
  const field = Object.entries(groups).flatMap(([role, group = {}]) =>
    Object.entries(group).map(([name, setUp]) => ({ name, role, setUp })),
  );
  const workload = {
    name,
    title: name,
    unit: 'ns/item',
    nsPerUnit: 1,
    rounds: spec.row ? 9 : 5,
    nodeFlags: [],
    targets: [],
    ...spec,
    field,
  };

  if (!workload.checksum && !workload.measure) throw new Error(`${name} needs a checksum or a measure`);
  // A misspelt name would otherwise look like a target that --only left out.
  for (const wanted of workload.targets.flatMap(({ entrant, against }) => [entrant, against])) {
    if (wanted === undefined || wanted === FASTEST_PEER || field.some(({ name }) => name === wanted))
      continue;
    throw new Error(`A target of ${name} names "${wanted}", which is not one of its entrants`);
  }
  return workload;
}

export async function selectWorkloads({ filters, only }) {
  for (const filter of filters) if (!names.some((name) => matches(name, filter))) throw unknown(filter);
  const wanted = names.filter((name) => filters.length === 0 || filters.some((text) => matches(name, text)));
  const workloads = await Promise.all(wanted.map(loadWorkload));

  const entrants = new Set(workloads.flatMap(({ field }) => field.map(({ name }) => name)));
  for (const name of only ?? []) {
    if (!entrants.has(name)) throw new Error(`No entrant "${name}". There are: ${[...entrants].join(', ')}`);
  }
  return workloads
    .filter(({ field }) => !only || field.some(({ name }) => only.includes(name)))
    .sort((a, b) => (a.row ?? Number.MAX_VALUE) - (b.row ?? Number.MAX_VALUE));
}
