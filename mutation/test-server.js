// Vitest's one test file in a mutation run. It collects all the others, and runs their tests when warm-runner.js asks.
// Modules keep their state from one mutant to the next. So a test catches a mutant only if it fails with it and
// passes without it, twice over. If it fails without it too, the worker is spoilt and is replaced.
import { clearTimeout, setImmediate, setTimeout } from 'node:timers';
import { BroadcastChannel } from 'node:worker_threads';
import { describe, inject, it, TestRunner, vi } from 'vitest';

// Taken now, since tests fake them.
const real = { clearTimeout, setImmediate, setTimeout, now: performance.now.bind(performance) };
/** Many mutants leave a promise pending, so a test gets only this and ten times what it takes without one. */
const PATIENCE_MS = 200;
const FIRST_PATIENCE_MS = 10_000;

const stryker = (globalThis.__stryker__ ??= {});

/** By id, in the order in which they run. */
const tests = new Map();
/** The test that is really running, to which `onTestFinished` adds. */
let server;
let strays = [];

async function register(suite, suites) {
  if (suite.mode !== 'run') return;
  for (const hook of TestRunner.getSuiteHooks(suite).beforeAll) await hook({}, suite);
  for (const task of suite.tasks) {
    if (task.type === 'suite') await register(task, [...suites, task]);
    else if (task.mode === 'run') {
      const name = [...suites, task].map((one) => one.name).join(' > ');
      let id = name;
      while (tests.has(id)) id += "'";
      tests.set(id, { id, task, suites, ms: undefined });
    }
  }
}

async function within(ms, step) {
  let timer;
  const late = new Promise((_, reject) => (timer = real.setTimeout(() => reject(new Error('it hangs')), ms)));
  try {
    await Promise.race([step(), late]);
  } finally {
    real.clearTimeout(timer);
  }
}

/** Gives the message of its first failure, if it has one. */
async function run(test, mutant) {
  const { task, suites } = test;
  const hooks = (kind) => suites.flatMap((suite) => TestRunner.getSuiteHooks(suite)[kind]);
  const patience = test.ms === undefined ? FIRST_PATIENCE_MS : PATIENCE_MS + 10 * test.ms;
  const failures = (strays = []);
  const attempt = (step) => within(patience, step).catch((error) => failures.push(error));
  const start = real.now();
  stryker.activeMutant = mutant;
  stryker.hitCount = 0;
  vi.restoreAllMocks();
  for (const hook of hooks('beforeEach')) await attempt(() => hook(task.context, task.suite));
  await attempt(TestRunner.getTestFn(task));
  for (const hook of [...hooks('afterEach').reverse(), ...(server.onFinished?.splice(0).reverse() ?? [])])
    await attempt(() => hook(task.context, task.suite));
  // For an unhandled rejection to show.
  await new Promise((resolve) => real.setImmediate(resolve));
  server.promises?.splice(0);
  if (failures.length > 0) return String(failures[0]?.message ?? failures[0]).slice(0, 200);
  test.ms = Math.max(real.now() - start, (test.ms ?? 0) / 2);
  return undefined;
}

async function cover() {
  const results = [];
  // What runs as a test loads the modules again is as static as it was the first time.
  const { resetModules } = vi;
  const reloaders = new Set();
  vi.resetModules = () => (reloaders.add(stryker.currentTestId), resetModules());
  for (const test of tests.values()) {
    stryker.currentTestId = test.id;
    // Twice, since a test that passes only once would seem to catch every mutant.
    const failureMessage = (await run(test, undefined)) ?? (await run(test, undefined));
    results.push({ id: test.id, name: test.id, timeSpentMs: test.ms ?? 0, failureMessage });
  }
  stryker.currentTestId = undefined;
  vi.resetModules = resetModules;
  const coverage = stryker.mutantCoverage;
  for (const test of reloaders) for (const id in coverage.static) delete coverage.perTest[test]?.[id];
  return { tests: results, coverage };
}

async function tryMutant({ id, testFilter, hitLimit }) {
  const wanted = new Set(testFilter);
  let nrOfTests = 0;
  stryker.hitLimit = hitLimit;
  for (const test of tests.values()) {
    if (!wanted.has(test.id)) continue;
    nrOfTests++;
    // This tells how long the test takes.
    if (test.ms === undefined && (await run(test, undefined)) !== undefined)
      return { nrOfTests, spoilt: true };
    for (let failures = 1, failureMessage; (failureMessage = await run(test, id)) !== undefined; failures++) {
      const spoilt = (await run(test, undefined)) !== undefined;
      if (spoilt || failures === 2) return { nrOfTests, killedBy: test.id, failureMessage, spoilt };
    }
  }
  stryker.activeMutant = undefined;
  return { nrOfTests, spoilt: false };
}

it('serves', { timeout: 0 }, async ({ task }) => {
  server = task;
  for (const event of ['unhandledRejection', 'uncaughtException'])
    process.removeAllListeners(event).on(event, (error) => strays.push(error));
  const files = task.file.tasks.slice(1);
  for (const file of files) await register(file, [file]);
  for (const file of files) file.mode = 'skip';
  const channel = new BroadcastChannel('mutation');
  for (let answer = 'ready'; ;) {
    channel.postMessage(answer);
    const request = await new Promise((resolve) => (channel.onmessage = ({ data }) => resolve(data)));
    if (request.type === 'stop') return channel.close();
    answer = await (request.type === 'cover' ? cover() : tryMutant(request));
  }
});

for (const file of inject('files')) describe(file, () => import(/* @vite-ignore */ `/${file}`));
