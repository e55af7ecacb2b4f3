// Runs the checks that need more than `npm test` does: other runtimes, a browser, real brokers and packaging tools.
// `npm run test:compat -- nats next` runs only the test files whose path contains one of those words.
import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { install, root, run } from '../scripts/tools.js';

const compat = join(root, 'compat');
const subfolders = readdirSync(compat, { withFileTypes: true })
  .filter((entry) => entry.isDirectory() && entry.name !== 'node_modules')
  .map((entry) => entry.name);
const folders = ['.', ...subfolders];

// Two versions of one package cannot share a node_modules, so some subfolders have a package.json of their own.
for (const folder of folders) {
  if (existsSync(join(compat, folder, 'package.json'))) install(join(compat, folder));
}

if (process.argv.includes('--write-api')) {
  const { describeApi, REPORT } = await import('./api-report.js');
  writeFileSync(REPORT, describeApi().report);
} else {
  const words = process.argv.slice(2);
  const tests = folders
    .flatMap((folder) => readdirSync(join(compat, folder)).map((file) => join(folder, file)))
    .filter((path) => path.endsWith('.test.js'))
    .filter((path) => words.length === 0 || words.some((word) => path.includes(word)));
  if (tests.length === 0) throw new Error(`No test file's path contains ${words.join(' or ')}`);
  run(process.execPath, ['--test', '--test-reporter=spec', '--test-concurrency=1', ...tests], compat);
}
