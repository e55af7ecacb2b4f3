import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const source = (path: string): string => fileURLToPath(new URL(`src/${path}`, import.meta.url));

export default defineConfig({
  // Tests run on the source. Those that start a process of their own use the built package.
  resolve: {
    alias: [
      { find: /^millrace$/, replacement: source('index.ts') },
      { find: /^millrace\/(\w+)$/, replacement: source('$1/index.ts') },
      { find: '#builtins', replacement: source('core/builtins-node.ts') },
    ],
  },
  // Node 20 has no `using`.
  oxc: { target: 'node20' },
  test: {
    include: ['test/**/*.test.ts', 'property-tests/**/*.test.ts'],
    // By default one core is left idle, which is half of a small machine.
    maxWorkers: '100%',
    testTimeout: 60_000,
    restoreMocks: true,
  },
});
