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
/** Like the tests of `explore`, it is too slow. */
const LEFT_OUT = 'test/rules/real-programs.test.ts';

const PROPERTIES: Record<string, string[]> = {
  channel: ['channel', 'select'],
  sync: ['semaphore', 'lazy', 'pause'],
  limit: ['limits', 'rate-limiter'],
  task: ['task-queue', 'scope', 'sharing'],
  actor: ['active-object', 'actor', 'actor-map', 'actor-trees'],
  pipeline: ['pipeline-graphs', 'pipeline', 'pipeline-sources'],
};

const mutated = process.env.MUTATED_FOLDER ?? 'core';
// A mutant's run ends at its first failure, so its own folder's tests go first.
const files = [...new Set([mutated, ...QUICKEST_FIRST])]
  .flatMap((folder) => readdirSync(`test/${folder}`).map((name) => `test/${folder}/${name}`))
  .filter((file) => file.endsWith('.test.ts') && file !== LEFT_OUT)
  .concat((PROPERTIES[mutated] ?? []).map((name) => `property-tests/${name}.test.ts`));

export default defineConfig({
  ...base,
  test: {
    include: ['mutation/test-server.js'],
    provide: { files },
    env: { MUTATION_TESTING: '1', PROPERTY_RUNS: '50' },
    pool: 'threads',
    reporters: [{}],
    onConsoleLog: () => false,
    testTimeout: 0,
  },
});
