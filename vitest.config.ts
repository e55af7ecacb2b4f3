import { readdirSync, readFileSync } from 'node:fs';
import { sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { defineConfig, type ViteUserConfig } from 'vitest/config';

const pathTo = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

const ALL = ['{test,property-tests}/**/*.test.ts'];

/** Tests that start processes or threads, or run for seconds. `npm run test:long` runs these, and `npm test` the rest. */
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

/**
 * The bundle has its own copy of each internal module and of each dependency. So a test needs the source if it imports
 * one of those, replaces a module, or loads modules afresh.
 */
const NEEDS_SOURCE =
  /\.\.\/src\/|'(#builtins|p-queue|@repeaterjs\/repeater)'|vi\.(mock|doMock|resetModules)\b/;

function testsThatNeedSource(): string[] {
  return ['test', 'property-tests']
    .flatMap((folder) =>
      readdirSync(pathTo(folder), { recursive: true, encoding: 'utf8' }).map(
        (name) => `${folder}/${name.replaceAll(sep, '/')}`,
      ),
    )
    .filter((file) => file.endsWith('.test.ts') && NEEDS_SOURCE.test(readFileSync(pathTo(file), 'utf8')));
}

// Node 20 has no `using`.
const oxc = { target: 'node20' };

/** Makes `millrace` mean src/. */
export const onSource = {
  oxc,
  resolve: {
    alias: [
      { find: /^millrace$/, replacement: pathTo('src/index.ts') },
      { find: /^millrace\/(\w+)$/, replacement: pathTo('src/$1/index.ts') },
      { find: '#builtins', replacement: pathTo('src/core/platform/builtins-node.ts') },
    ],
  },
} satisfies ViteUserConfig;

const common = { testTimeout: 60_000, restoreMocks: true };

// Each test file gets a process of its own, so that no file can affect another. On the source, each of those processes
// loads some 200 modules through vitest, which takes longer than most files' tests do. So `npm test` builds first and
// passes `--mode built`. Every quick test that needs only the public API then imports the bundle in dist/ directly.
// Without that mode, every test imports the source, so `npx vitest` needs no build. The exception is a test that starts
// a process or a thread, which loads dist/.
export default defineConfig(({ mode }) => {
  const onSourceFiles = mode === 'built' ? testsThatNeedSource() : ALL;
  const quick = { ...onSource, test: { ...common, name: 'quick', include: onSourceFiles, exclude: LONG } };
  const long = { ...onSource, test: { ...common, name: 'long', include: LONG } };
  const built = {
    oxc,
    test: {
      ...common,
      name: 'built',
      include: ALL,
      exclude: [...LONG, ...onSourceFiles],
      server: { deps: { external: [/\/dist\/node\//] } },
    },
  };
  // By default one core is left idle, which is half of a small machine.
  return { test: { projects: [quick, built, long], maxWorkers: '100%' } };
});
