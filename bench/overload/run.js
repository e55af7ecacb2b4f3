// Sends five times a service's capacity to it over HTTP, and reports what it still completes. See bench/README.md.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { Agent, get } from 'node:http';
import { setTimeout as delay } from 'node:timers/promises';
import { describeMachine } from '../harness/machine.js';
import { exit, parse, wholeNumber } from '../harness/options.js';
import { CAPACITY, DEFENCES, SERVICES } from './services.js';

const USAGE = `Usage: npm run bench:overload -- [service ...] [--seconds N]

  service        ${Object.keys(SERVICES).join(', ')}
  --seconds N    how long to measure each row, after the warm-up (10)`;

const REQUESTS_PER_SECOND = 5 * CAPACITY;
/** The queue takes a moment to fill, and until then even an undefended service keeps up. */
const WARM_UP_MS = 3000;

const TARGETS = { completed: 0.9, slowestMs: 500, heapGrowth: 1.25 };

const request = (port, agent) =>
  new Promise((resolve, reject) => {
    get({ host: '127.0.0.1', port, agent }, (response) => {
      response.resume().on('end', () => resolve(response.statusCode));
    }).on('error', reject);
  });

/** Sends requests at a fixed rate for `ms`. Like real users, it does not slow down when the server does. */
async function sendLoad(port, ms) {
  const agent = new Agent({ keepAlive: true, maxFreeSockets: Infinity });
  const start = performance.now();
  const elapsed = () => performance.now() - start;
  const replies = [];
  while (elapsed() < ms) {
    while (replies.length < (elapsed() * REQUESTS_PER_SECOND) / 1000) {
      // The latency counts from when the request was due, so a late client cannot hide a slow server.
      const due = (replies.length * 1000) / REQUESTS_PER_SECOND;
      replies.push(request(port, agent).then((status) => ({ status, due, answered: elapsed() })));
    }
    await delay(1);
  }
  return Promise.all(replies).finally(() => agent.destroy());
}

async function measure(service, defence, ms) {
  const server = fork(new URL('server.js', import.meta.url), [service, defence], {
    execArgv: ['--expose-gc'],
  });
  const nextMessage = async () => (await once(server, 'message'))[0];
  async function heapAfter(wait) {
    await delay(wait);
    server.send('heap');
    return nextMessage();
  }
  try {
    const port = await nextMessage();
    const end = WARM_UP_MS + ms;
    const [replies, firstHeap, lastHeap] = await Promise.all([
      sendLoad(port, end),
      heapAfter(WARM_UP_MS),
      heapAfter(end - 100),
    ]);
    const latencies = replies
      .filter(({ status, answered }) => status === 200 && answered >= WARM_UP_MS && answered < end)
      .map(({ due, answered }) => answered - due)
      .sort((a, b) => a - b);
    return {
      completed: latencies.length / ((CAPACITY * ms) / 1000),
      medianMs: latencies[latencies.length >> 1],
      slowestMs: latencies.at(-1),
      heapMb: lastHeap / 1e6,
      heapGrowth: lastHeap / firstHeap,
    };
  } finally {
    server.kill();
  }
}

const meetsTargets = ({ completed, slowestMs, heapGrowth }) =>
  completed >= TARGETS.completed && slowestMs <= TARGETS.slowestMs && heapGrowth <= TARGETS.heapGrowth;

const row = (name, ...cells) => name.padEnd(26) + cells.map((cell) => cell.padStart(13)).join('');

const { values, positionals } = parse({ seconds: { type: 'string' } }, USAGE);
const seconds = wholeNumber('--seconds', values.seconds) ?? 10;
for (const name of positionals) if (!Object.hasOwn(SERVICES, name)) exit(`No service "${name}".\n${USAGE}`);

console.log(await describeMachine(process.execPath));
console.log(`${REQUESTS_PER_SECOND} requests a second, to services that can complete ${CAPACITY}.\n`);
console.log(row('', 'of capacity', 'median ms', 'slowest ms', 'heap MB', 'heap growth', 'targets'));
for (const service of positionals.length > 0 ? positionals : Object.keys(SERVICES)) {
  for (const defence of Object.keys(DEFENCES)) {
    const result = await measure(service, defence, seconds * 1000);
    const verdict = meetsTargets(result) ? 'met' : 'MISSED';
    console.log(
      row(
        `${service}, ${defence}`,
        `${(result.completed * 100).toFixed(1)}%`,
        result.medianMs?.toFixed(0) ?? '-',
        result.slowestMs?.toFixed(0) ?? '-',
        result.heapMb.toFixed(1),
        result.heapGrowth.toFixed(2),
        defence === 'timeout alone' ? 'control' : verdict,
      ),
    );
  }
}
