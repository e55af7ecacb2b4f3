import { Mutex, Semaphore } from 'millrace';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { NO_SITE } from '../../src/core/call-site.js';
import { Job } from '../../src/core/run/job.js';
import { draw, observe } from '../../src/core/hooks.js';
import { WaitLog } from '../../src/core/wait/wait-log.js';
import { WaitQueue } from '../../src/core/wait/wait-queue.js';
import { Waiter } from '../../src/core/wait/waiter.js';
import { gate, range, useFakeTime } from '../support/async.js';
import { firstResultOf } from '../support/explore.js';

describe('an observer', () => {
  it('may observe only waits, and omit the hooks for tasks and permits', async () => {
    const seen: string[] = [];
    onTestFinished(observe({ parked: () => seen.push('parked'), settled: () => seen.push('settled') }));
    const semaphore = new Semaphore(1);
    const permit = await semaphore.acquire();
    const result = semaphore.run(() => 'done');
    permit.release();
    expect([await result, seen]).toEqual(['done', ['parked', 'settled']]);
  });

  it('leaves nothing behind once it is removed, even twice', async () => {
    vi.resetModules();
    const unused = await import('../../src/core/hooks.js');
    const remove = unused.observe({ parked() {}, settled() {} });
    remove();
    remove();
    expect(unused.hooks.observers).toBeUndefined();
  });
});

describe('the log of waits', () => {
  useFakeTime();

  function startLog() {
    const log = new WaitLog(
      () => false,
      () => undefined,
    );
    onTestFinished(observe(log));
    return log;
  }

  it.each([
    [10, []],
    [12, ['  and by 2 more']],
  ])('lists ten holders of %i, and counts the rest', async (count, rest) => {
    const log = startLog();
    const semaphore = new Semaphore(count, { name: 'db' });
    const permits = await Promise.all(range(count).map(() => semaphore.acquire()));
    const waiting = semaphore.acquire();
    const lines = log.describeHolders();
    for (const permit of permits) permit.release();
    (await waiting).release();
    const holder = `  "db" is held by acquire, for 0 ms\n    at ${NO_SITE}`;
    expect(lines).toEqual(['Holders:', ...range(10).map(() => holder), ...rest]);
  });

  it.each([
    [1, ['Holders:', `  "db" is held by a task, for 7 ms\n    at ${NO_SITE}`]],
    [0, []],
  ])('lists a function that no caller waits for only if it holds a permit (weight %i)', (weight, lines) => {
    const log = startLog();
    const owner = { label: '"db"' };
    new Job(owner, undefined, weight).start(() => {}, undefined);
    void new WaitQueue().park(owner, 'run', undefined);
    vi.advanceTimersByTime(7);
    expect(log.describeHolders()).toEqual(lines);
  });

  it('distinguishes a caller whose function is running from queued callers', async () => {
    const log = startLog();
    const [mutex, held] = [new Mutex(), gate()];
    const calls = [
      mutex.run(() => held.promise),
      mutex.run(() => {}),
      mutex.acquire().then((permit) => permit.release()),
    ];
    const running = [...log.waits.keys()].map((waiter) => log.isRunning(waiter));
    held.open();
    await Promise.all(calls);
    expect(running).toEqual([true, false, false]);
  });

  it('has no call site for a wait that it did not see', () => {
    expect(startLog().siteOf(new Waiter({ label: 'owner' }, 'wait', undefined))).toBe(NO_SITE);
  });
});

it('lets explore make the random draws, and the first run cycles through the values', async () => {
  expect(await firstResultOf(() => range(6).map(() => draw(3)))).toEqual([0, 1, 2, 0, 1, 2]);
});
