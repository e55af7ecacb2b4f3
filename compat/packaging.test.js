import assert from 'node:assert/strict';
import { existsSync, readdirSync, readFileSync, realpathSync, writeFileSync } from 'node:fs';
import { dirname, join, sep } from 'node:path';
import { it } from 'node:test';
import { pathToFileURL } from 'node:url';
import { build } from 'esbuild';
import { root } from '../scripts/tools.js';
import { bundleExport } from './bundle-size.js';
import { consumerOf, exec, EXPORTS, pack, tool } from './user-project.js';

const tarball = pack();
const consumer = consumerOf(tarball);
const installed = realpathSync(join(consumer, 'node_modules/millrace'));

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
  const code = `require('millrace/testing').checkLinearizable({ system: () => new Map(), operations: { clear: [] } })
    .catch((error) => console.log(error.message))`;
  assert.match(
    exec(consumer, process.execPath, '--input-type=commonjs', '-e', code),
    /npm install --save-dev fast-check/,
  );
});

await it('passes publint, and attw under every resolution', () => {
  exec(root, tool('.bin/publint'), 'run', tarball, '--strict');
  exec(root, tool('.bin/attw'), tarball, '--profile', 'strict');
});

/** The flags under which Node's `require` gets each build. */
const BUILDS = {
  'dist/node/index.js': [],
  'dist/cjs/index.cjs': ['--no-experimental-require-module'],
  'dist/index.js': ['--conditions=module'],
};
for (const [file, flags] of Object.entries(BUILDS)) {
  const run = (code, ...more) => {
    writeFileSync(join(consumer, 'probe.cjs'), code);
    return exec(consumer, process.execPath, ...flags, ...more, 'probe.cjs').trim();
  };

  await it(`${file} has the same exports as the source, and keeps their function names`, () => {
    assert.equal(run("console.log(require.resolve('millrace'))"), join(installed, file));
    for (const [name, exports] of Object.entries(EXPORTS)) {
      const code = `console.log(Object.values(require('${name}')).map(({ name }) => name).sort().join())`;
      assert.equal(run(code), exports.join());
    }
  });

  await it(`${file} has source maps that lead to the TypeScript`, () => {
    const code =
      "try { new (require('millrace').Channel)({ capacity: -1 }) } catch ({ stack }) { console.log(stack) }";
    const [, path, line] = /node_modules\/millrace\/(\S+):(\d+):/.exec(run(code, '--enable-source-maps'));
    assert.match(path, /^src\/.*\.ts$/);
    assert.match(readFileSync(join(installed, path), 'utf8').split('\n')[line - 1], /new RangeError/);
  });

  await it(`${file} lets millrace/debug report a blocked wait with the user's line`, () => {
    const code = `const { dump, enableDiagnostics } = require('millrace/debug');
      enableDiagnostics();
      new (require('millrace').Channel)().receive();
      console.log(dump());`;
    for (const maps of [[], ['--enable-source-maps']])
      assert.match(run(code, ...maps), /^1 blocked wait:\n.*\n.*probe\.cjs:3:\d+\)?$/);
  });

  await it(`${file} lets millrace/debug/register report a blocked wait when the process exits`, () => {
    const code = `process.stderr.write = (text) => process.stdout.write(text);
      new (require('millrace').Channel)().receive();`;
    assert.match(
      run(code, '--require', 'millrace/debug/register'),
      /exiting with 1 blocked wait:\n.*\n.*probe\.cjs:2:\d+\)?$/,
    );
  });
}

await it('ships every source of every source map as a file, and inlines none', () => {
  const maps = readdirSync(installed, { recursive: true, encoding: 'utf8' }).filter((file) =>
    file.endsWith('.map'),
  );
  assert.ok(maps.length > 0);
  for (const map of maps) {
    const { sources, sourcesContent = [] } = JSON.parse(readFileSync(join(installed, map), 'utf8'));
    assert.ok(!sourcesContent.some(Boolean), `${map} inlines a source`);
    for (const source of sources) {
      const path = join(installed, dirname(map), source);
      assert.ok(path.startsWith(installed + sep) && existsSync(path), `${map} points to ${source}`);
    }
  }
});

await it("lets a bundler put the TypeScript into the user's own source map", async () => {
  const { outputFiles } = await build({
    stdin: { contents: "export { Channel } from 'millrace';", resolveDir: consumer },
    bundle: true,
    sourcemap: true,
    outfile: join(consumer, 'bundle.js'),
    write: false,
  });
  const { sources, sourcesContent } = JSON.parse(outputFiles.find(({ path }) => path.endsWith('.map')).text);
  const index = sources.findIndex((path) => path.endsWith('millrace/src/channel/channel.ts'));
  assert.equal(sourcesContent[index], readFileSync(join(root, 'src/channel/channel.ts'), 'utf8'));
});

await it('ships the licence of each package that it bundles', () => {
  const notices = readFileSync(join(installed, 'dist/THIRD-PARTY-LICENSES.txt'), 'utf8');
  const { sources } = JSON.parse(readFileSync(join(installed, 'dist/cjs/millrace-core.cjs.map'), 'utf8'));
  const bundled = new Set(sources.flatMap((path) => /third-party\/((@.+?\/)?.+?)\//.exec(path)?.[1] ?? []));
  assert.ok(bundled.has('p-queue'));
  for (const name of bundled) assert.match(notices, new RegExp(`=== ${name} [^=]*Copyright`));
});

await it('gives a bundler one copy for import and require', async () => {
  const contents =
    "import { Channel } from 'millrace'; console.log(Channel === require('millrace').Channel);";
  for (const platform of ['browser', 'node']) {
    const outfile = join(consumer, 'bundle.cjs');
    await build({ stdin: { contents, resolveDir: consumer }, bundle: true, platform, outfile });
    assert.equal(exec(consumer, process.execPath, outfile), 'true\n');
  }
});

await it('keeps millrace/debug/register in a bundle, although nothing is imported from it', async () => {
  const contents =
    "import 'millrace/debug/register'; import { dump } from 'millrace/debug'; console.log(dump());";
  const outfile = join(consumer, 'bundle.cjs');
  await build({ stdin: { contents, resolveDir: consumer }, bundle: true, platform: 'node', outfile });
  assert.equal(exec(consumer, process.execPath, outfile), '0 blocked waits.\n');
});

await it('bundles Channel alone for a browser in at most 8 KB, with no dependency', async (t) => {
  const { files, gzipped } = await bundleExport('Channel', consumer);
  assert.deepEqual(
    files.filter((file) => !/node_modules\/millrace\/dist\/(core|channel)\//.test(file)),
    [],
  );
  t.diagnostic(`${gzipped} bytes gzipped`);
  assert.ok(gzipped <= 8000, `${gzipped} bytes gzipped`);
});

await it('never calls bind on a function that the bundler has renamed', () => {
  // The bundle restores such a function's `name`. After that, each `bind` costs more than a whole call to a Semaphore.
  const bundle = readFileSync(join(installed, 'dist/node/millrace-core.js'), 'utf8');
  assert.deepEqual(bundle.match(/\w+\$\d+\.bind\(/g), null);
});
