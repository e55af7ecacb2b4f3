// Turns the tables in crowds/ into one list of cases. bench/README.md describes a table's fields.
import { readdirSync } from 'node:fs';

const folder = new URL('crowds/', import.meta.url);
const ON_A_CROWD = ['reads', 'steps', 'serves', 'visits', 'sweeps'];
const FIELDS = ['of', 'make', 'size', 'drop', 'known', 'adds', 'waits', 'untimedWaits', ...ON_A_CROWD];

export function casesOf(spec) {
  // A misspelt field would otherwise lose its cases without a word.
  const stray = Object.keys(spec).find((field) => !FIELDS.includes(field));
  if (stray !== undefined) throw new Error(`The crowd of ${spec.of} has an unknown field, "${stray}"`);

  const { adds, waits, untimedWaits } = spec;
  const joins = { ...adds, ...waits, ...untimedWaits };
  const joining = (table, trial, suffix) =>
    Object.entries(table ?? {}).map(([name, join]) => ({ name: name + suffix, trial, join }));
  const [join] = Object.values(joins);
  return [
    ...joining(joins, 'join', ''),
    ...joining({ ...waits, ...untimedWaits }, 'cancel', ', cancel one'),
    ...joining(waits, 'timeOut', ', time one out'),
    ...ON_A_CROWD.flatMap((trial) =>
      Object.entries(spec[trial] ?? {}).map(([name, operate]) => ({ name, trial, join, operate })),
    ),
  ].map((one) => ({ ...one, spec, operation: one.name.split(',')[0], known: spec.known?.[one.name] }));
}

export async function loadCases() {
  const files = readdirSync(folder).sort();
  const tables = await Promise.all(files.map((file) => import(new URL(file, folder).href)));
  return tables.flatMap((table, at) =>
    table.default.flatMap(casesOf).map((one) => ({ ...one, layer: files[at].replace('.js', '') })),
  );
}
