// Measures one entrant. The runner starts this and asks it for turns. On its own it takes one, as for a profiler:
//   node --cpu-prof bench/sample.js channel-0 millrace --ms 3000
import { join } from 'node:path';
import { install, root } from '../scripts/tools.js';
import { serve } from './harness/entrant-process.js';
import { mix } from './harness/mix.js';
import { exit, parse, wholeNumber } from './harness/options.js';
import { warmUp } from './harness/timing.js';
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
const time = workload.measure ? undefined : await warmUp(subject, workload.checksum);

async function takeTurn(turn) {
  const value = time
    ? (await time(turn.ms ?? 250)) / workload.nsPerUnit
    : await workload.measure(subject, turn.ms);
  if (!Number.isFinite(value)) throw new TypeError(`The measurement is ${value}, not a finite number`);
  return value;
}

if (process.send) await serve({ mixed }, takeTurn);
else console.log(JSON.stringify({ value: await takeTurn({ ms }), unit: workload.unit, mixed }));
