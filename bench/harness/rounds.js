// Takes each sample in a new process, so that no entrant inherits another's heap or compiled code.
import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

const SAMPLE = fileURLToPath(new URL('../sample.js', import.meta.url));
const TIMEOUT_MS = 120_000;
const UNSETTLED_AWAIT = 13;

function takeSample(workload, entrant, { node, mixed }) {
  const args = [...workload.nodeFlags, SAMPLE, workload.name, entrant, ...(mixed ? ['--mixed'] : [])];
  const { status, signal, stdout, stderr, error } = spawnSync(node, args, {
    encoding: 'utf8',
    timeout: TIMEOUT_MS,
    killSignal: 'SIGKILL',
  });
  if (error) throw error;
  if (status === UNSETTLED_AWAIT) throw new Error('It waits for a promise that never settles.');
  if (status !== 0) throw new Error(stderr.trim() || `It ended with ${signal ?? status}.`);
  return JSON.parse(stdout.trim().split('\n').at(-1));
}

function showProgress(text) {
  if (process.stderr.isTTY) process.stderr.write(`\r\x1b[K${text}`);
}

/** Gives each entrant's samples, one for each round, or its failure. */
export function runRounds(workload, options) {
  const rounds = options.rounds ?? workload.rounds;
  const records = workload.field
    .filter(({ name }) => options.only?.includes(name) ?? true)
    .map(({ name, role }) => ({ name, role, samples: [], unmixed: false, failure: undefined }));

  for (let round = 0; round < rounds; round++) {
    // Back and forth, so that a drift in the machine's speed favours nobody.
    for (const record of round % 2 === 0 ? records : records.toReversed()) {
      if (record.failure !== undefined) continue;
      showProgress(`${workload.name}, round ${round + 1} of ${rounds}: ${record.name}`);
      try {
        const { value, mixed } = takeSample(workload, record.name, options);
        record.samples.push(value);
        record.unmixed = options.mixed && !mixed;
      } catch (error) {
        record.failure = error.message;
      }
    }
  }
  showProgress('');
  return records;
}
