// Builds the site in site/ with Next.js and the packed package, starts it, and requests each of its routes.
// Next.js bundles with Turbopack. Set NEXT_BUNDLER=webpack to check its other bundler, which takes longer.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { it } from 'node:test';
import { root } from '../../scripts/tools.js';
import { passing, place, project } from '../smoke-project.js';

const here = join(root, 'compat/next');
const next = join(project, 'node_modules/next/dist/bin/next');
const bundler = process.env.NEXT_BUNDLER ?? 'turbopack';

// Without these, Next.js sends telemetry, and asks the registry about the packages that the project's lock file lacks.
process.env.NEXT_TELEMETRY_DISABLED = process.env.NEXT_IGNORE_INCORRECT_LOCKFILE = '1';
process.env.NO_COLOR = '1';

// Turbopack follows no link that leads out of the project, so the locked packages are copied in.
cpSync(join(here, 'node_modules'), join(project, 'node_modules'), {
  recursive: true,
  verbatimSymlinks: true,
});
cpSync(join(here, 'site'), project, { recursive: true });
// A new Next.js project has no "type": "module". With that field, its webpack build of an edge route fails.
writeFileSync(join(project, 'package.json'), '{ "private": true }');
await place('../smoke.js', 'smoke.js');

/** Runs Next.js until the test `t` ends. `output` is all that it has printed so far, on stdout and stderr. */
function runNext(t, args, env) {
  const child = spawn(process.execPath, [next, ...args], { cwd: project, env: { ...process.env, ...env } });
  const closed = once(child, 'close');
  t.after(() => {
    child.kill();
    return closed;
  });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (chunk) => {
      output += chunk;
      child.emit('output');
    });
  }
  /** Resolves with the match once the output matches `pattern`. */
  async function printed(pattern) {
    const failed = () =>
      closed.then(() => assert.fail(`Next.js ended without printing ${pattern}:\n${output}`));
    while (!pattern.test(output)) await Promise.race([once(child, 'output'), failed()]);
    return pattern.exec(output);
  }
  return { closed, printed, output: () => output };
}

/** Builds the site, and returns what the build printed. */
async function build(t, env) {
  const { closed, output } = runNext(t, ['build', `--${bundler}`], env);
  const [status] = await closed;
  assert.equal(status, 0, output());
  return output();
}

async function start(t, env) {
  const server = runNext(t, ['start', '--hostname', '127.0.0.1', '--port', '0'], env);
  const [, url] = await server.printed(/(http:\/\/127\.0\.0\.1:\d+)[^]*Ready/);
  async function get(path) {
    const response = await fetch(url + path);
    assert.equal(response.status, 200, server.output());
    return response.json();
  }
  return { get, printed: server.printed };
}

const RUNTIMES = { '/node': 'nodejs', '/edge': 'edge', '/middleware': 'edge' };
const WORK_DONE = {
  limited: [1, 2, 3],
  batched: ['a of 2', 'b of 2'],
  totals: [1, 3, 6],
  hasYielded: true,
  stores: ['a', 'b'],
};
const LIMIT = { timeout: 300_000 };

/** Builds and starts the site, and checks what must hold under any configuration. Returns the server. */
async function checkSite(t, env) {
  const output = await build(t, env);
  await t.test('builds with no warning about millrace', () => {
    assert.match(output, new RegExp(bundler, 'i'));
    // The project's own folder has "millrace" in its name.
    assert.doesNotMatch(output.replaceAll(project, ''), /millrace|Node\.js (API|module)/);
  });
  const server = await start(t, env);
  for (const [path, runtime] of Object.entries(RUNTIMES)) {
    await t.test(`runs a limiter, a Batcher, an actor and a busy pipeline in ${path}`, async () =>
      assert.deepEqual(await server.get(path), { runtime, ...WORK_DONE }),
    );
  }
  return server;
}

await it('Next.js with its default bundling', LIMIT, async (t) => {
  const { get, printed } = await checkSite(t, {});

  await t.test('prints a warning from the edge runtime on the console', async () => {
    const [line] = await printed(/.*"capcity".*/);
    assert.match(line, /^millrace: "capcity" is not an option/);
  });

  await t.test('passes the smoke suite in the edge runtime', async () =>
    assert.deepEqual(await get('/smoke'), {
      ...passing('AbortSignal.any', 'another realm', 'fake timers', 'garbage collection'),
      threadActor: 'function',
    }),
  );

  await t.test('refuses a limiter from another bundle, and names the cure', async () =>
    assert.match(await get('/shared'), /from another copy of millrace.*serverExternalPackages/),
  );
});

await it('Next.js with millrace in serverExternalPackages', LIMIT, async (t) => {
  // The smoke suite runs in the edge runtime, which this setting does not affect, so we save the time of bundling it.
  rmSync(join(project, 'app/smoke'), { recursive: true });
  const { get } = await checkSite(t, { ONE_COPY: '1' });

  await t.test('accepts a limiter from another bundle', async () =>
    assert.equal(await get('/shared'), 'accepted'),
  );
});
