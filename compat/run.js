// Runs the checks that need more than `npm test` does: other runtimes, a browser, NATS, Redis and packaging tools.
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { install, root, run } from '../scripts/tools.js';

const folder = join(root, 'compat');
install(folder);
// Two versions of Jest cannot share a node_modules.
install(join(folder, 'jest-29'));

if (process.argv.includes('--write-api')) {
  const { describeApi, REPORT } = await import('./api-report.js');
  writeFileSync(REPORT, describeApi().report);
} else {
  const tests = readdirSync(folder).filter((file) => file.endsWith('.test.js'));
  run(process.execPath, ['--test', '--test-reporter=spec', '--test-concurrency=1', ...tests], folder);
}
