import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, it } from 'vitest';
import { folderWith, root, runModule, startNode } from '../support/process.js';

it('works under node:test', async () => {
  const { code, stdout } = await runModule(
    `
      import { test } from 'node:test';
      import { Channel, sleep } from 'millrace';
      import { explore } from 'millrace/testing';
      test('passes', () => explore(() => sleep(3_600_000)));
      test('deadlocks', () => explore(() => new Channel({ name: 'jobs' }).receive()));`,
    '--test-reporter=tap',
  );
  expect(code).toBe(1);
  expect(stdout).toMatch(/\nok 1 - passes[^]*\nnot ok 2 - deadlocks[^]*receive on "jobs"/);
});

/** A test suite that works in any runner. `timed` declares a test with a timeout. */
const SUITE = `
  import assert from 'node:assert/strict';
  import { explore } from '${pathToFileURL(join(root, 'dist/node/testing/index.js')).href}';

  const delay = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
  const hour = () => delay(3_600_000);
  let [stop, endless] = [false];
  const untilStopped = () => (assert(!stop), hour());

  test('timers go on', async () => {
    let runs = 0;
    const exploring = explore(() => (runs++, untilStopped()), { runs: 1e9 }).catch(() => {});
    while (runs < 3) await delay(1);
    const start = performance.now();
    await delay(30);
    const taken = performance.now() - start;
    stop = true;
    await exploring;
    stop = false;
    assert(taken > 20 && taken < 3_600_000);
  });
  timed('virtual time does not count', () => explore(hour, { runs: 1 }), 30_000);
  timed('times out during', () => (endless = explore(untilStopped, { runs: 1e9 }).catch(() => {})), 50);
  test('a failure stays in its test', async () => {
    stop = true;
    await endless;
    await assert.rejects(explore(() => void Promise.reject(new Error('lost'))), /lost/);
    await assert.rejects(explore(() => (setTimeout(() => assert.fail('thrown')), hour())), /thrown/);
  });
  timed('times out after', () => explore(hour, { runs: 1 }).then(() => delay(500)), 50);
  test('a later test passes', () => delay(1));`;

const OUTCOMES = [
  'ok 1 - timers go on',
  'ok 2 - virtual time does not count',
  'not ok 3 - times out during',
  'ok 4 - a failure stays in its test',
  'not ok 5 - times out after',
  'ok 6 - a later test passes',
];

function expectOutcomes({ stdout, stderr }: { stdout: string; stderr: string }) {
  const lines = stdout.match(/^(not )?ok \d[^#\n]*/gm)?.map((line) => line.replace(/\S+ > /, '').trim());
  expect(lines, stdout + stderr).toEqual(OUTCOMES);
  expect(stdout.match(/(error|message): .*timed out (after|in) 50ms/g)).toHaveLength(2);
}

it("leaves node:test's timers and timeouts working", async () => {
  const head = `
    import { test } from 'node:test';
    const timed = (name, action, timeout) => test(name, { timeout }, action);`;
  expectOutcomes(await runModule(head + SUITE, '--test-reporter=tap'));
});

it.each(['forks', 'threads'])("leaves vitest's timers and timeouts working, with %s", async (pool) => {
  const folder = folderWith({
    'suite.test.mjs': `import { test, test as timed } from 'vitest';${SUITE}`,
    // vitest must load the build as an external module, as it would a package in node_modules.
    'vitest.config.mjs': 'export default { test: { server: { deps: { external: [/dist/] } } } };',
  });
  symlinkSync(join(root, 'node_modules'), join(folder, 'node_modules'));
  const args = ['run', '--root', folder, '--pool', pool, '--reporter=tap-flat', '--no-cache'];
  expectOutcomes(await startNode(['node_modules/vitest/vitest.mjs', ...args]).exited);
});
