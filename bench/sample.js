// Takes one sample of one entrant. The runner starts this for every sample, and a profiler can too:
//   node --cpu-prof bench/sample.js channel-0 millrace --ms 3000
import { join } from 'node:path';
import { install, root } from '../scripts/tools.js';
import { mix } from './harness/mix.js';
import { exit, parse, wholeNumber } from './harness/options.js';
import { timePerItem } from './harness/timing.js';
import { loadWorkload } from './harness/workloads.js';

const USAGE = 'Usage: node bench/sample.js workload entrant [--mixed] [--ms N]';
const { values, positionals } = parse({ mixed: { type: 'boolean' }, ms: { type: 'string' } }, USAGE);
if (positionals.length !== 2) exit(USAGE);
const ms = wholeNumber('--ms', values.ms);

install(join(root, 'bench'));
const workload = await loadWorkload(positionals[0]).catch(exit);
const entrant =
  workload.field.find(({ name }) => name === positionals[1]) ??
  exit(`No entrant "${positionals[1]}". There are: ${workload.field.map(({ name }) => name).join(', ')}`);

const mixed = values.mixed ? await mix(entrant.name) : false;
const subject = await entrant.setUp();
const value = workload.measure
  ? await workload.measure(subject, ms)
  : await timePerItem(subject, workload.checksum, ms);
if (!Number.isFinite(value)) throw new TypeError(`The measurement is ${value}, not a finite number`);

console.log(JSON.stringify({ value, unit: workload.unit, mixed }));
