// The entry points, and which build of them each kind of consumer gets. docs/runtimes.md describes the builds.

/** Each is a folder of src/ with an index.ts. Add one here, and the next build writes it into package.json. */
const SUBPATHS = ['debug', 'nats', 'otel', 'testing', 'threads'];

/** Each is a file of src/ that exports nothing, and is imported for its effect. List it in package.json's `sideEffects` too. */
const EFFECTS = ['debug/register'];

/** `file` is the entry's path within src/ and within each build, less its extension. */
export const ENTRIES = [
  { subpath: '.', file: 'index' },
  ...SUBPATHS.map((name) => ({ subpath: `./${name}`, file: `${name}/index` })),
  ...EFFECTS.map((file) => ({ subpath: `./${file}`, file, isEffect: true })),
];

/** The first condition that a consumer has wins. Each group needs a default, as Jest 29 does not back out of one. */
const targetsOf = (file) => ({
  types: { require: `./dist/types/${file}.d.ts`, default: `./dist/${file}.d.ts` },
  // Only bundlers have `module`, and they have it for `require` too.
  module: `./dist/${file}.js`,
  // Wrangler has no `module`, and only this build has a choice of `#builtins`.
  workerd: `./dist/${file}.js`,
  // Node has `module-sync` for `require`, and so gets one copy. Jest has `node` without it.
  node: {
    'module-sync': `./dist/node/${file}.js`,
    require: `./dist/cjs/${file}.cjs`,
    default: `./dist/node/${file}.js`,
  },
  require: `./dist/cjs/${file}.cjs`,
  default: `./dist/${file}.js`,
});

/** The fields of package.json that list the entry points. */
export const ENTRY_FIELDS = {
  exports: {
    ...Object.fromEntries(ENTRIES.map(({ subpath, file }) => [subpath, targetsOf(file)])),
    './package.json': './package.json',
  },
  // For TypeScript's node10 resolution, which reads no `exports`.
  typesVersions: {
    '*': Object.fromEntries(
      ENTRIES.filter(({ subpath }) => subpath !== '.').map(({ subpath, file }) => [
        subpath.slice(2),
        [`./dist/types/${file}.d.ts`],
      ]),
    ),
  },
};
