import assert from 'node:assert/strict';
import { cpSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { it } from 'node:test';
import { root } from '../scripts/tools.js';
import { COMPILERS, consumerOf, exec, EXPORTS, pack } from './user-project.js';

const consumer = consumerOf(pack(), '@opentelemetry/api@1');
const write = (file, text) => writeFileSync(join(consumer, file), text);

function compile(version, ...args) {
  const tsc = (...args) => exec(consumer, process.execPath, COMPILERS[version], ...args);
  assert.match(tsc('--version'), new RegExp(`^Version ${version}\\.`));
  const files = tsc(...args, '--listFiles');
  // The package ships src/ for its source maps. A user's compiler must read only the declarations.
  assert.match(files, /node_modules\/millrace\/dist\/types\//);
  assert.doesNotMatch(files, /node_modules\/millrace\/src\//);
}

cpSync(join(root, 'test/types'), join(consumer, 'types'), { recursive: true });
mkdirSync(join(consumer, 'platform'));
symlinkSync(join(root, 'node_modules/@types/node'), join(consumer, 'platform/node'));
for (const version of [5, 7]) {
  for (const flags of [[], ['--typeRoots', 'platform', '--types', 'node']]) {
    await it(`compiles with TypeScript ${version}, ${flags.length > 0 ? 'with' : 'without'} @types/node`, () =>
      compile(version, '-p', 'types', ...flags));
  }
}

const everyEntry = Object.entries(EXPORTS).map(
  ([name, values]) => `export { ${values.join()} } from '${name}';`,
);
const program = `${everyEntry.join('\n')}
  import 'millrace/debug/register';
  import { Channel } from 'millrace';
  export const channel = new Channel<number>();
  // @ts-expect-error
  channel.trySend('so the types were found');`;
for (const extension of ['ts', 'mts', 'cts']) write(`entries.${extension}`, program);
write(
  'mixed.mts',
  `import type { Channel } from 'millrace';
   import { channel } from './entries.cjs';
   export const required: Channel<number> = channel;`,
);

const BOTH_FORMATS = ['entries.mts', 'entries.cts', 'mixed.mts'];
const RESOLUTIONS = {
  // TypeScript 7 has no node10.
  node10: { module: 'commonjs', files: ['entries.ts'], versions: [5] },
  node16: { module: 'node16', files: BOTH_FORMATS },
  nodenext: { module: 'nodenext', files: BOTH_FORMATS },
  bundler: { module: 'esnext', files: ['entries.ts'] },
};
for (const [moduleResolution, { module, files, versions = [5, 7] }] of Object.entries(RESOLUTIONS)) {
  for (const version of versions) {
    await it(`has types for every entry point under ${moduleResolution} resolution, in TypeScript ${version}`, () => {
      const compilerOptions = { module, moduleResolution };
      write('tsconfig.json', JSON.stringify({ extends: './types/tsconfig.json', compilerOptions, files }));
      compile(version);
    });
  }
}
