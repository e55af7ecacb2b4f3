// Runs the property tests with a chosen run count and seed, and says how to replay a failure.
import { spawnSync } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { root } from './tools.js';

const USAGE = 'Usage: npm run test:properties -- [--runs N] [--seed N] [--path P] [--name TEST] [file]';

function readArguments() {
  const options = {
    runs: { type: 'string' },
    seed: { type: 'string' },
    path: { type: 'string' },
    name: { type: 'string' },
  };
  try {
    const { values, positionals } = parseArgs({ options, allowPositionals: true });
    const { runs = '200', seed = String(randomInt(2 ** 31)) } = values;
    if (/^[1-9]\d*$/.test(runs) && /^-?\d+$/.test(seed) && !positionals.some((file) => /^\d+$/.test(file))) {
      return { ...values, runs: Number(runs), seed: Number(seed), files: positionals };
    }
  } catch {
    // An unknown option gets the usage line too.
  }
  console.error(USAGE);
  process.exit(2);
}

const { runs, seed, path = '', name, files } = readArguments();
console.log(`${runs} runs of each property, from seed ${seed}`);
const vitest = [join(root, 'node_modules/vitest/vitest.mjs'), 'run', '--testTimeout=0', '--maxWorkers=100%'];
const filters = [...(files.length > 0 ? files : ['property-tests/']), ...(name ? ['-t', name] : [])];
const { status } = spawnSync(process.execPath, [...vitest, ...filters], {
  cwd: root,
  stdio: 'inherit',
  env: { ...process.env, PROPERTY_RUNS: runs, PROPERTY_SEED: seed, PROPERTY_PATH: path },
});
if (status !== 0) {
  console.log(`To repeat this run:      npm run test:properties -- --runs ${runs} --seed ${seed}`);
  console.log(
    `To go to one failure:    npm run test:properties -- --seed ${seed} --path <its path> --name "<its test>"`,
  );
}
process.exitCode = status ?? 1;
