import { readdirSync } from 'node:fs';
import { defineConfig } from 'vitest/config';
import base from '../vitest.config.js';

const QUICKEST_FIRST = [
  'channel',
  'sync',
  'limit',
  'actor',
  'time',
  'task',
  'debug',
  'pipeline',
  'core',
  'rules',
];
/** Like the tests of `explore`, the first is too slow. The second starts processes, which would not see a mutant. */
const LEFT_OUT = ['test/rules/real-programs.test.ts', 'test/pipeline/streams.test.ts'];

// A mutant's run ends at its first failure, so its own folder's tests go first.
const files = [...new Set([process.env.MUTATED_FOLDER, ...QUICKEST_FIRST])]
  .flatMap((folder) => readdirSync(`test/${folder}`).map((name) => `test/${folder}/${name}`))
  .filter((file) => file.endsWith('.test.ts') && !LEFT_OUT.includes(file));

export default defineConfig({
  ...base,
  test: {
    include: ['mutation/test-server.js'],
    provide: { files },
    env: { MUTATION_TESTING: '1' },
    pool: 'threads',
    reporters: [{}],
    onConsoleLog: () => false,
    testTimeout: 0,
  },
});
