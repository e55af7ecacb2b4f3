// A shared machine's speed can halve from one second to the next. So the entrants of a round take many short turns,
// and each meets the same changes.
import { startEntrant } from './entrant-process.js';

const TURNS = 16;
const TURN_MS = 15;

function showProgress(text) {
  if (process.stderr.isTTY) process.stderr.write(`\r\x1b[K${text}`);
}

/** Adds one sample to each record that has not failed: the mean of its turns. */
async function runRound(workload, records, options) {
  const turns = workload.measure ? 1 : TURNS;
  const runners = records.map((record) => ({ record, process: undefined, sum: 0 }));
  async function each(order, step) {
    for (const runner of order.filter(({ record }) => record.failure === undefined)) {
      await step(runner).catch((error) => (runner.record.failure = error.message));
    }
  }

  await each(runners, async (runner) => {
    const { name, baselineOf } = runner.record;
    const baseline = baselineOf && options.baseline;
    runner.process = startEntrant(workload, baselineOf ?? name, { ...options, baseline });
    const { mixed } = await runner.process.ask();
    runner.record.unmixed = options.mixed && !mixed;
  });
  for (let turn = 0; turn < turns; turn++) {
    await each(runners, async (runner) => {
      runner.sum += await runner.process.ask(workload.measure ? {} : { ms: TURN_MS });
    });
  }
  for (const { record, process, sum } of runners) {
    process?.stop();
    if (record.failure === undefined) record.samples.push(sum / turns);
  }
}

/** Gives each entrant's samples, one for each round, or its failure. */
export async function runRounds(workload, options) {
  const rounds = options.rounds ?? workload.rounds;
  const records = workload.field
    .filter(({ name }) => options.only?.includes(name) ?? true)
    .flatMap(({ name, role }) => [
      { name, role },
      ...(options.baseline && name.startsWith('millrace')
        ? [{ name: `${name}, baseline`, role: 'unranked', baselineOf: name }]
        : []),
    ])
    .map((entrant) => ({ ...entrant, samples: [], unmixed: false, failure: undefined }));

  for (let round = 0; round < rounds; round++) {
    showProgress(`${workload.name}, round ${round + 1} of ${rounds}`);
    // Back and forth, so that no entrant always follows the same one.
    await runRound(workload, round % 2 === 0 ? records : records.toReversed(), options);
  }
  showProgress('');
  return records;
}
