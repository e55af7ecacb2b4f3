import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const source = (path: string): string => fileURLToPath(new URL(`src/${path}`, import.meta.url));

/** What starts processes or threads, or runs for seconds. `npm run test:long` runs these, and `npm test` the rest. */
const LONG = [
  'test/debug/register.test.ts',
  'test/examples/*.test.ts',
  'test/{docs,process,types}.test.ts',
  'test/testing/{packages,planted-bugs,runners}.test.ts',
  'test/rules/real-programs.test.ts',
  'test/threads/*.test.ts',
  'property-tests/testing/*.test.ts',
  'property-tests/threads/thread-actor.test.ts',
];

export default defineConfig({
  // Tests run on the source. Those that start a process of their own use the built package.
  resolve: {
    alias: [
      { find: /^millrace$/, replacement: source('index.ts') },
      { find: /^millrace\/(\w+)$/, replacement: source('$1/index.ts') },
      { find: '#builtins', replacement: source('core/platform/builtins-node.ts') },
    ],
  },
  // Node 20 has no `using`.
  oxc: { target: 'node20' },
  test: {
    projects: [
      {
        extends: true,
        test: { name: 'quick', include: ['{test,property-tests}/**/*.test.ts'], exclude: LONG },
      },
      { extends: true, test: { name: 'long', include: LONG } },
    ],
    // By default one core is left idle, which is half of a small machine.
    maxWorkers: '100%',
    testTimeout: 60_000,
    restoreMocks: true,
  },
});
