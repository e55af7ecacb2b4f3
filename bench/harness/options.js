import { existsSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { parseArgs } from 'node:util';

const USAGE = `Usage: npm run bench -- [workload ...] [options]

  workload        runs those whose name contains this text; end it with a dot for an exact name
  --rounds N      samples of each entrant (9 for the main rows, and usually 5 for the rest)
  --only a,b      runs only the entrants with these names
  --mixed         first makes each library's call sites polymorphic
  --node path     the Node binary that takes the samples
  --baseline dir  also runs millrace's entrants on the build in dir/dist, such as an earlier release
  --json file     saves every sample and ratio
  --chart file    draws the main rows as SVG`;

/** @returns {never} */
export function exit(problem) {
  console.error(problem.message ?? problem);
  process.exit(2);
}

export function parse(options, usage) {
  try {
    const parsed = parseArgs({ options: { ...options, help: { type: 'boolean' } }, allowPositionals: true });
    if (!parsed.values.help) return parsed;
  } catch (error) {
    exit(`${error.message}\n${usage}`);
  }
  console.log(usage);
  process.exit(0);
}

export function wholeNumber(flag, text) {
  if (text === undefined) return undefined;
  return /^[1-9]\d*$/.test(text)
    ? Number(text)
    : exit(`${flag} must be a whole number from 1, not "${text}"`);
}

/** npm runs scripts in the package's root, but a relative path means one where the user stands. */
export function userPath(path) {
  return resolve(process.env.npm_lifecycle_event === 'bench' ? (process.env.INIT_CWD ?? '.') : '.', path);
}

/** Checked now, so that a typo does not cost a whole run. */
function outputPath(flag, path) {
  if (path === undefined) return undefined;
  const folder = dirname(userPath(path));
  return existsSync(folder) ? userPath(path) : exit(`${flag}: there is no folder ${folder}`);
}

function baselineUrl(folder) {
  if (folder === undefined) return undefined;
  const dist = join(userPath(folder), 'dist/');
  return existsSync(dist) ? pathToFileURL(dist).href : exit(`--baseline: there is no build in ${dist}`);
}

export function readOptions() {
  const text = { type: 'string' };
  const { values, positionals } = parse(
    {
      rounds: text,
      only: text,
      node: text,
      baseline: text,
      json: text,
      chart: text,
      mixed: { type: 'boolean' },
    },
    USAGE,
  );
  const only = values.only?.split(',').map((name) => name.trim());
  if (values.chart && only && !only.includes('floor'))
    exit('--chart is drawn in floors: add floor to --only.');
  return {
    filters: positionals,
    only,
    rounds: wholeNumber('--rounds', values.rounds),
    mixed: values.mixed ?? false,
    node: values.node === undefined ? process.execPath : userPath(values.node),
    baseline: baselineUrl(values.baseline),
    json: outputPath('--json', values.json),
    chart: outputPath('--chart', values.chart),
  };
}
