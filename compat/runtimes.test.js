import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { it } from 'node:test';
import { createContext, runInContext } from 'node:vm';
import { exec, tool } from './user-project.js';
import { openPage, runtimesFor } from './runtimes.js';
import { bundle, lend, origin, passing, place, project } from './smoke-project.js';

lend('@sinonjs/fake-timers', '.');
await place('server-side.js', 'main.js');
writeFileSync(
  join(project, 'copies.js'),
  `import { createRequire } from 'node:module';
   import { Channel } from 'millrace';
   console.log(Channel === createRequire(import.meta.url)('millrace').Channel);`,
);

for (const [name, command] of Object.entries(runtimesFor(origin))) {
  await it(`passes the smoke suite on ${name}`, () =>
    assert.deepEqual(JSON.parse(exec(project, ...command, 'main.js')), passing()));
  await it(`loads the same copy for import and require on ${name}`, () =>
    assert.equal(exec(project, ...command, 'copies.js'), 'true\n'));
}

await it('passes the smoke suite in a realm with no process, MessageChannel or, before Node 24, Symbol.dispose', async () => {
  const realm = createContext({
    setTimeout,
    clearTimeout,
    queueMicrotask,
    performance,
    AbortController,
    AbortSignal,
  });
  const expected = parseInt(process.versions.node) < 24 ? 'undefined' : 'symbol';
  assert.equal(runInContext('typeof Symbol.dispose', realm), expected);
  runInContext(await bundle('bare.js'), realm);
  const result = await realm.run({ foreignRejection: () => Promise.reject('foreign') });
  assert.deepEqual(
    structuredClone(result),
    passing('AsyncLocalStorage', 'fake timers', 'fetch', 'web streams'),
  );
});

const PAGES = { 'with no process global': [], 'under zone.js': [tool('zone.js/bundles/zone.umd.js')] };
for (const [name, scripts] of Object.entries(PAGES)) {
  await it(`passes the smoke suite in Chromium, ${name}`, { timeout: 120_000 }, async (t) => {
    const { page, errors } = await openPage(t);
    await page.goto(origin);
    for (const path of scripts) await page.addScriptTag({ path });
    // Sinon looks for Node's modules, and does without them.
    await page.addScriptTag({ content: await bundle('page.js', { external: ['util', 'timers'] }) });
    assert.deepEqual(await page.evaluate("[typeof process, 'Zone' in window]"), [
      'undefined',
      scripts.length > 0,
    ]);
    assert.deepEqual([await page.evaluate('run()'), errors], [passing('AsyncLocalStorage'), []]);
  });
}
