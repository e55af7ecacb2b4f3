import assert from 'node:assert/strict';
import { cpSync } from 'node:fs';
import { it } from 'node:test';
import { build, preview } from 'vite';
import { consumerOf, exec, pack } from './user-project.js';
import { openPage, runtimesFor } from './runtimes.js';

const project = consumerOf(pack());
cpSync(new URL('threads', import.meta.url), project, { recursive: true });

for (const [name, command] of Object.entries(runtimesFor())) {
  for (const kind of name.startsWith('Node') ? ['node'] : ['node', 'web']) {
    await it(`runs actors on ${kind} workers on ${name}`, () =>
      assert.deepEqual(JSON.parse(exec(project, ...command, 'server-side.js', kind)), []));
  }
}

const vite = { root: project, configFile: false, logLevel: 'error', appType: 'mpa' };
await build(vite);

const ISOLATION = {
  'Cross-Origin-Opener-Policy': 'same-origin',
  'Cross-Origin-Embedder-Policy': 'require-corp',
};
for (const isolated of [false, true]) {
  await it(
    `runs actors on Chromium's workers from a Vite build, ${isolated ? 'with' : 'without'} shared memory`,
    { timeout: 120_000 },
    async (t) => {
      const server = await preview({
        ...vite,
        preview: { host: '127.0.0.1', port: 0, headers: isolated ? ISOLATION : {} },
      });
      t.after(() => server.close());
      const { page, errors } = await openPage(t);
      await page.goto(server.resolvedUrls.local[0]);
      assert.equal(await page.evaluate('typeof SharedArrayBuffer'), isolated ? 'function' : 'undefined');
      assert.deepEqual(await page.evaluate('run()'), []);
      assert.deepEqual(
        errors.filter((error) => !/404/.test(error)),
        [],
      );
    },
  );
}
