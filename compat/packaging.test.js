import assert from 'node:assert/strict';
import { cpSync, symlinkSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { it } from 'node:test';
import { pathToFileURL } from 'node:url';
import { gzipSync } from 'node:zlib';
import { build } from 'esbuild';
import { root } from '../scripts/tools.js';
import { consumerOf, exec, pack, tool } from './consumer.js';

const tarball = pack();
const consumer = consumerOf(tarball);

const PROGRAM = `
  const counter = actor({ total: 0, add(n) { return (this.total += n); } });
  pipeline([1, 2, 3]).map((n) => counter.add(n), { concurrency: 2 }).toArray().then((sums) => console.log(sums.join()));`;

function runsByImportAndRequire(folder) {
  writeFileSync(join(folder, 'main.mjs'), `import { actor, pipeline } from 'millrace';${PROGRAM}`);
  writeFileSync(
    join(folder, 'main.cjs'),
    `const { actor, pipeline } = require('millrace'); require('millrace/debug'); require('millrace/testing');${PROGRAM}`,
  );
  for (const file of ['main.mjs', 'main.cjs']) assert.equal(exec(folder, process.execPath, file), '1,3,6\n');
}

await it('installs from the tarball', () => runsByImportAndRequire(consumer));

await it('installs from a git URL', () =>
  runsByImportAndRequire(consumerOf(`git+${pathToFileURL(root).href}`)));

await it('says what to install when fast-check is missing', () => {
  const code = "require('millrace/testing').explore(() => {}).catch((error) => console.log(error.message))";
  assert.match(
    exec(consumer, process.execPath, '--input-type=commonjs', '-e', code),
    /npm install --save-dev fast-check/,
  );
});

await it('passes publint and attw as an ES module', () => {
  exec(root, tool('.bin/publint'), 'run', tarball, '--strict');
  exec(root, tool('.bin/attw'), tarball, '--profile', 'esm-only');
});

cpSync(join(root, 'test/types'), join(consumer, 'types'), { recursive: true });
mkdirSync(join(consumer, 'platform'));
symlinkSync(join(root, 'node_modules/@types/node'), join(consumer, 'platform/node'));
writeFileSync(
  join(consumer, 'types/required.cts'),
  "import millrace = require('millrace');\nnew millrace.Channel<number>().trySend(1);\n",
);
for (const [version, tsc] of [
  [5, tool('typescript/bin/tsc')],
  [7, join(root, 'node_modules/typescript/bin/tsc')],
]) {
  for (const flags of [[], ['--typeRoots', 'platform', '--types', 'node']]) {
    await it(`compiles with TypeScript ${version}, ${flags.length > 0 ? 'with' : 'without'} @types/node`, () => {
      assert.match(exec(consumer, process.execPath, tsc, '--version'), new RegExp(`^Version ${version}\\.`));
      exec(consumer, process.execPath, tsc, '-p', 'types', ...flags);
    });
  }
}

await it('bundles Channel alone for a browser in under 4 KB, with no dependency', async (t) => {
  const { outputFiles, metafile } = await build({
    stdin: { contents: "export { Channel } from 'millrace';", resolveDir: consumer },
    bundle: true,
    minify: true,
    format: 'esm',
    platform: 'browser',
    metafile: true,
    write: false,
  });
  const inputs = Object.entries(Object.values(metafile.outputs)[0].inputs).filter(
    ([, { bytesInOutput }]) => bytesInOutput > 0,
  );
  assert.deepEqual(
    inputs
      .map(([file]) => file)
      .filter((file) => !/node_modules\/millrace\/dist\/(core|channel)\//.test(file)),
    [],
  );
  const size = gzipSync(outputFiles[0].contents).length;
  t.diagnostic(`${size} bytes gzipped`);
  assert.ok(size < 4000, `${size} bytes gzipped`);
});
