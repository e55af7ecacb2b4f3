import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { it } from 'node:test';
import { build } from 'esbuild';
import { binaryIn } from './user-project.js';
import { bundle, origin, passing, project } from './smoke-project.js';

/** As Wrangler bundles. */
const WRANGLER = {
  format: 'esm',
  conditions: ['workerd', 'worker', 'browser'],
  external: ['node:*', 'cloudflare:*'],
};
for (const file of ['workerd.js', 'workerd-debug.js'])
  writeFileSync(join(project, `bundled-${file}`), await bundle(file, WRANGLER));

/** Its only way out leads to the origin. The date is from before nodejs_compat became the default. */
const configWith = (flags, file) => `
  using Workerd = import "/workerd/workerd.capnp";
  const config :Workerd.Config = (
    v8Flags = ["--expose-gc"],
    sockets = [(name = "http", address = "127.0.0.1:0", http = (), service = "main")],
    services = [
      (name = "origin", external = (address = "${new URL(origin).host}", http = ())),
      (name = "main", worker = (
        modules = [(name = "worker.js", esModule = embed "bundled-${file}")],
        compatibilityDate = "2026-06-01",
        compatibilityFlags = ${JSON.stringify(flags)},
        bindings = [(name = "ORIGIN", text = "${origin}")],
        globalOutbound = "origin",
      )),
    ],
  );`;

async function startWorkerd(t, flags, file = 'workerd.js') {
  writeFileSync(join(project, 'config.capnp'), configWith(flags, file));
  const args = ['serve', 'config.capnp', '--control-fd=3'];
  const child = spawn(binaryIn('@cloudflare', 'bin/workerd'), args, {
    cwd: project,
    stdio: ['ignore', 'pipe', 'pipe', 'pipe'],
  });
  t.after(() => child.kill('SIGKILL'));
  let log = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (data) => (log += data));
  const [message] = await Promise.race([once(child.stdio[3], 'data'), once(child, 'close')]);
  assert.ok(Buffer.isBuffer(message), log);
  async function get(path) {
    const response = await fetch(`http://127.0.0.1:${JSON.parse(message).port}/${path}`, {
      signal: t.signal,
    });
    assert.ok(response.ok, `/${path} failed\n${log}`);
    return response.json();
  }
  // The flag for V8 spoils a cache, and it says so.
  return { get, log: () => log.replace(/.*bootstrap compile cache.*\n/, '') };
}

for (const flags of [['nodejs_compat'], ['nodejs_als'], []]) {
  await it(`workerd with ${flags[0] ?? 'no flag'}`, { timeout: 60_000 }, async (t) => {
    const { get, log } = await startWorkerd(t, flags);

    await t.test('passes the smoke suite', async () => {
      const context = flags.length === 0 ? ['AsyncLocalStorage'] : [];
      assert.deepEqual(await get('smoke'), passing('another realm', ...context, 'fake timers'));
    });

    await t.test('lets a timer stop a busy loop while the clock does not advance', async () =>
      assert.equal(await get('frozen'), 'TimeoutError'),
    );

    await t.test('serves a request after one that ended in the middle of a time slice', async () => {
      for (const path of ['open', 'spend', 'leave', 'spend']) assert.equal(await get(path), null);
    });

    await t.test('resumes each of several busy callers in its own request', async () =>
      assert.deepEqual(await Promise.all([1, 2, 3, 4].map(() => get('read'))), [10, 10, 10, 10]),
    );

    await t.test('resumes a waiting request that another request released just before ending', async () => {
      // Others spend slices meanwhile, so that the turn which ends the server's is often not its own.
      for (let round = 0; round < 20; round++) {
        const waiting = get('wait');
        const serve = () => Promise.all(['spend', 'serve', 'leave'].map((path) => get(path)));
        for (let tries = 0; !(await serve()).includes(true); tries++) assert.ok(tries < 100, 'nobody waits');
        assert.equal(await waiting, 'served');
      }
    });

    await t.test('logs nothing', () => assert.equal(log(), ''));
  });
}

for (const flag of ['nodejs_compat', 'nodejs_als']) {
  await it(`workerd with ${flag} finds a deadlock after an await, if diagnostics were turned on at load`, async (t) => {
    const { get } = await startWorkerd(t, [flag], 'workerd-debug.js');
    assert.equal(await get(''), 'DeadlockError');
  });
}

await it('gives a Worker the same modules for import and require', async () => {
  const stdin = { contents: "require('millrace'); import('millrace');", resolveDir: project };
  const { metafile } = await build({ ...WRANGLER, stdin, bundle: true, write: false, metafile: true });
  const chosen = Object.keys(metafile.inputs).flatMap(
    (file) => /builtins-.*|millrace-core.*/.exec(file) ?? [],
  );
  assert.deepEqual(chosen, ['builtins-workerd.js']);
});
