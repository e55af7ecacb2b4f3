// Installs the packed package beside each major version of fast-check, and uses the two together.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { it } from 'node:test';
import { transformSync } from 'esbuild';
import { readManifest, root } from '../../scripts/tools.js';
import { COMPILERS, consumerOf, exec, pack } from '../user-project.js';
import { node24 } from '../runtimes.js';

const here = join(root, 'compat/fast-check-5');
const locked = readManifest(join(here, 'node_modules/fast-check')).version;

/**
 * Each version, and the Node that runs it. Version 5 needs Node 22.12. For version 4 we take the oldest that we accept,
 * because all the other tests use a current one.
 */
const VERSIONS = { '4.0.0': process.execPath, [locked]: node24() };

const checks = readFileSync(join(here, 'checks.js'), 'utf8');
const commonJsChecks = transformSync(checks, { format: 'cjs' }).code;
const TYPED = `import * as fc from 'fast-check';
  import { checkLinearizable } from 'millrace/testing';

  const system = () => ({ add: async (amount: number) => amount });
  void checkLinearizable({ system, operations: { add: [fc.nat()] } });
  // @ts-expect-error The arbitrary has to produce the argument's type.
  void checkLinearizable({ system, operations: { add: [fc.string()] } });`;

/** The examples in the guides and in the TSDoc that import fast-check. */
function examplesIn(installed) {
  return ['docs', 'src']
    .flatMap((folder) =>
      readdirSync(join(installed, folder), { recursive: true }).map((file) => join(folder, file)),
    )
    .filter((file) => /\.(md|ts)$/.test(file))
    .map((file) => readFileSync(join(installed, file), 'utf8').replace(/^ +\* ?/gm, ''))
    .flatMap((text) => [...text.matchAll(/^```ts\n([^]*?)^```/gm)].map(([, code]) => code))
    .filter((code) => code.includes("from 'fast-check'"));
}

const tarball = pack();
for (const [version, node] of Object.entries(VERSIONS)) {
  await it(`fast-check ${version}`, async (t) => {
    // npm fails here with ERESOLVE if our peer range leaves this version out.
    const project = consumerOf(tarball, `fast-check@${version}`, '--strict-peer-deps');
    function run(file, code) {
      writeFileSync(join(project, file), code);
      return exec(project, node, file);
    }

    await t.test('explores, skips, shrinks and replays from an ES module', () =>
      assert.equal(run('checks.mjs', checks), `${version}\n`),
    );

    await t.test('explores, skips, shrinks and replays from CommonJS', () =>
      assert.equal(run('checks.cjs', commonJsChecks), `${version}\n`),
    );

    await t.test("works with millrace's CommonJS build", () => {
      // Node's `require` loads our ES modules, so we name the files of the CommonJS build.
      const code = commonJsChecks.replace(
        /require\("millrace(\/testing)?"\)/g,
        'require("./node_modules/millrace/dist/cjs$1/index.cjs")',
      );
      assert.match(code, /dist\/cjs\/testing/);
      assert.equal(run('cjs-build.cjs', code), `${version}\n`);
    });

    await t.test("runs the manual's examples", () => {
      const examples = examplesIn(join(project, 'node_modules/millrace'));
      assert.ok(examples.length > 0);
      for (const example of examples) {
        const expected = [...example.matchAll(/\/\/ → (.*\n)/g)].map(([, line]) => line).join('');
        const { code } = transformSync(example, { loader: 'ts', target: 'es2022' });
        assert.equal(run('example.mjs', code), expected);
      }
    });

    await t.test('checks the types of arbitraries', () => {
      const files = ['typed.mts', 'typed.cts'];
      for (const file of files) writeFileSync(join(project, file), TYPED);
      const flags = ['--noEmit', '--strict', '--module', 'nodenext', '--target', 'esnext'];
      exec(project, process.execPath, COMPILERS[7], ...flags, ...files);
    });
  });
}
