import { existsSync, readdirSync } from 'node:fs';
import { defineConfig } from 'vitest/config';
import { onSource } from '../vitest.config.js';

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
const LEFT_OUT = [
  // Like the tests of `explore`, this file is too slow to run for each mutant.
  'test/rules/real-programs.test.ts',
  // This file starts processes that load dist/, which has no mutants.
  'test/debug/register.test.ts',
];

function testsIn(folder: string): string[] {
  // Some folders of src/ have no property tests.
  if (!existsSync(folder)) return [];
  return readdirSync(folder)
    .map((name) => `${folder}/${name}`)
    .filter((file) => file.endsWith('.test.ts') && !LEFT_OUT.includes(file));
}

const mutated = process.env.MUTATED_FOLDER ?? 'core';
// A mutant's run ends at its first failure, so the tests of its own folder go first. Properties are slow, so they go
// last, and only those of the mutated folder run.
const files = [
  ...[...new Set([mutated, ...QUICKEST_FIRST])].flatMap((folder) => testsIn(`test/${folder}`)),
  ...testsIn(`property-tests/${mutated}`),
];

export default defineConfig({
  ...onSource,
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
