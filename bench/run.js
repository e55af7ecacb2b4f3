// Runs the workloads in bench/workloads and prints their figures. See bench/README.md.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { install, root } from '../scripts/tools.js';
import { drawChart } from './harness/chart.js';
import { describeMachine } from './harness/machine.js';
import { exit, readOptions } from './harness/options.js';
import { runRounds } from './harness/rounds.js';
import { summarise } from './harness/summary.js';
import { formatTable, formatTotals } from './harness/table.js';
import { selectWorkloads } from './harness/workloads.js';

const options = readOptions();
install(join(root, 'bench'));
const workloads = await selectWorkloads(options).catch(exit);
const machine = await describeMachine(options.node).catch(exit);
if (options.chart && !workloads.some(({ row }) => row)) exit('--chart needs a workload that has a `row`.');

console.log(`${machine}${options.mixed ? ', mixed item types' : ''}`);
console.log('Medians over the rounds, lower is better. Spread is half the range.\n');

const results = [];
for (const workload of workloads) {
  const result = summarise(workload, await runRounds(workload, options));
  results.push(result);
  console.log(`${formatTable(result)}\n`);
}
console.log(formatTotals(results));

const report = { machine, mixed: options.mixed, results };
if (options.json) writeFileSync(options.json, `${JSON.stringify(report, null, 2)}\n`);
if (options.chart) writeFileSync(options.chart, drawChart(report));
// A missed target may be noise, so only a wrong result or a crash fails the run.
if (results.some(({ failures }) => failures.length > 0)) process.exitCode = 1;
