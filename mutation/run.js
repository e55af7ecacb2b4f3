// Runs Stryker on each folder in turn, or on those that are named: `npm run test:mutation -- task limit`.
// Flags and what follows them go to Stryker: `npm run test:mutation -- sync --mutate src/sync/lazy.ts`.
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { install, root } from '../scripts/tools.js';

const FOLDERS = ['core', 'channel', 'sync', 'limit', 'task', 'actor', 'pipeline'];

const args = process.argv.slice(2);
const firstFlag = args.findIndex((arg) => arg.startsWith('-'));
const named = args.splice(0, firstFlag < 0 ? args.length : firstFlag);
const unknown = named.find((name) => !FOLDERS.includes(name));
if (unknown !== undefined) {
  console.error(`The folder must be one of ${FOLDERS.join(', ')}, got "${unknown}"`);
  process.exit(2);
}

const here = join(root, 'mutation');
install(here);
const stryker = join(here, 'node_modules/@stryker-mutator/core/bin/stryker.js');
for (const folder of named.length > 0 ? named : FOLDERS) {
  const { status } = spawnSync(process.execPath, [stryker, 'run', join(here, 'stryker.config.js'), ...args], {
    cwd: root,
    stdio: 'inherit',
    env: { ...process.env, MUTATED_FOLDER: folder },
  });
  if (status !== 0) process.exitCode = 1;
}
