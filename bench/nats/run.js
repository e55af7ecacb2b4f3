// fromJetStream beside the client's own loop, and one worker process beside two. Each sample has fresh processes, and
// lasts until the server has every acknowledgement.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { parseArgs } from 'node:util';
import { startServer } from '../../scripts/nats-server.js';
import { allAcknowledged, publishJobs } from './jobs.js';

const { values } = parseArgs({ options: { rounds: { type: 'string', default: '5' } } });
const LEAST_RATIO = 0.7;

const median = (numbers) => numbers.toSorted((a, b) => a - b)[numbers.length >> 1];
const whole = (number) => Math.round(number).toLocaleString('en');

/** Runs one sample, and returns the number of jobs per second. */
async function sample(server, jobs, count, entrant, processes) {
  const consumer = await jobs.newConsumer();
  const args = [entrant, server.address, (await consumer.info()).name];
  const workers = Array.from({ length: processes }, () => fork(new URL('worker.js', import.meta.url), args));
  await Promise.all(workers.map((worker) => once(worker, 'message')));
  let sum = 0;
  let seen = 0;
  // Polling the server during the sample would slow the server down, so we wait for the workers' own reports first.
  const nearlyDone = new Promise((resolve, reject) => {
    for (const worker of workers) {
      worker.on('exit', (code) => reject(new Error(`a worker ended early, with code ${code}`)));
      worker.on('message', (report) => {
        sum += report.sum ?? 0;
        if ((seen += report.seen ?? 0) > count - 500 * processes) resolve();
      });
    }
  });
  const started = performance.now();
  for (const worker of workers) worker.send('start');
  await nearlyDone;
  await allAcknowledged(consumer, count);
  const seconds = (performance.now() - started) / 1000;
  await Promise.all(workers.map((worker) => (worker.send('stop'), once(worker, 'exit'))));
  if (sum !== (count / 2) * (count / 2 - 1)) throw new Error(`${entrant} gave the wrong sum, ${sum}`);
  await consumer.delete();
  return count / seconds;
}

/** Each row is `[label, entrant, processes]`. The rows take turns, so that noise affects them equally. */
async function compare(title, count, rows) {
  const server = await startServer();
  const jobs = await publishJobs(server.address, count);
  const rates = rows.map(() => []);
  for (let round = 0; round < Number(values.rounds); round++) {
    for (const [index, [, entrant, processes]] of rows.entries())
      rates[index].push(await sample(server, jobs, count, entrant, processes));
  }
  await jobs.close();
  await server.remove();
  console.log(`${whole(count)} jobs, ${title}`);
  for (const [index, [label]] of rows.entries()) {
    const range = `${whole(Math.min(...rates[index]))} to ${whole(Math.max(...rates[index]))}`;
    console.log(`  ${label.padEnd(34)} ${whole(median(rates[index])).padStart(8)} a second (${range})`);
  }
  return rates.map(median);
}

const [ours, ...bare] = await compare('through a map, a filter and a batch', 100_000, [
  ['fromJetStream', 'millrace', 1],
  ['consume and ack', 'consume, 100', 1],
  ['consume and ack, 256 at a time', 'consume, 256', 1],
]);
const ratio = ours / Math.max(...bare);
console.log(
  `  ${ratio.toFixed(2)}× the faster loop: ${ratio >= LEAST_RATIO ? 'meets' : 'misses'} ${LEAST_RATIO}×`,
);

const [one, two] = await compare('through a stage that waits 20 ms, 32 at a time', 6000, [
  ['1 worker process', 'waiting', 1],
  ['2 worker processes', 'waiting', 2],
]);
console.log(`  ${(two / one).toFixed(2)}× with two`);
