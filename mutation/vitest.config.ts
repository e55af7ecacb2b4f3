import { defineConfig } from 'vitest/config';
import { BaseSequencer, type TestSpecification } from 'vitest/node';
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
/** A mutant's run ends at its first failure, so its own folder's tests go first. */
const ORDER = [...new Set([process.env.MUTATED_FOLDER ?? 'channel', ...QUICKEST_FIRST])];

class QuickFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]) {
    const rank = ({ moduleId }: TestSpecification) =>
      ORDER.findIndex((folder) => moduleId.includes(`/test/${folder}/`));
    return [...files].sort((a, b) => rank(a) - rank(b));
  }
}

// Without the slow tests: those of `explore`, and those that collect garbage. Nor those that start a process, which
// load the built package and would not see a mutant.
export default defineConfig({
  ...base,
  test: {
    include: ORDER.map((folder) => `test/${folder}/*.test.ts`),
    exclude: ['test/rules/real-programs.test.ts', 'test/pipeline/streams.test.ts'],
    // Many mutants leave a promise pending. No test that is left takes a fifth of this.
    testTimeout: 1500,
    env: { MUTATION_TESTING: '1' },
    isolate: false,
    restoreMocks: true,
    sequence: { sequencer: QuickFirst },
  },
});
