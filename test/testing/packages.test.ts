// These scenarios test other packages. None of them uses a millrace primitive.
import assert from 'node:assert/strict';
import { Readable, Transform, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { Mutex, withTimeout } from 'async-mutex';
import Bottleneck from 'bottleneck';
import DataLoader from 'dataloader';
import { explore, type ScenarioContext } from 'millrace/testing';
import pRetry from 'p-retry';
import { describe, expect, it } from 'vitest';
import { range } from '../support/async.js';
import { delay, firstResultOf, replayedFailureOf, yields } from '../support/explore.js';

/** Each scenario can run with or without its race. The string is the message of its failure. */
const RACES: Record<string, [(t: ScenarioContext, fixed: boolean) => Promise<void>, string]> = {
  'bottleneck, whose minTime is taken for a lock': [
    async (t, fixed) => {
      const limiter = new Bottleneck({ minTime: 100, maxConcurrent: fixed ? 1 : null });
      const store = t.fake(new Map([['count', 0]]));
      const increment = async () => store.set('count', (await store.get('count'))! + 1);
      await Promise.all(range(3).map(() => limiter.schedule(increment)));
      assert((await store.get('count')) === 3, 'an update was lost');
    },
    'an update was lost',
  ],
  'bottleneck, whose expired job goes on running': [
    async (t, fixed) => {
      const limiter = new Bottleneck({ maxConcurrent: 1 });
      let [running, most] = [0, 0];
      async function job() {
        most = Math.max(most, ++running);
        await t.yield();
        running--;
      }
      await Promise.allSettled(
        range(2).map(() => limiter.schedule({ expiration: fixed ? null : 1000 }, job)),
      );
      assert(most === 1, 'two ran at once');
    },
    'two ran at once',
  ],
  'p-retry, around a call that is not idempotent': [
    async (t, fixed) => {
      const charges: string[] = [];
      const charge = (key: string) => (fixed && charges.includes(key)) || charges.push(key);
      const bank = t.fake({ charge }, { failure: new Error('reset') });
      await pRetry(() => bank.charge('order'), { retries: 3, randomize: true }).catch(({ message }) =>
        assert.equal(message, 'reset'),
      );
      assert(charges.length <= 1, 'charged twice');
    },
    'charged twice',
  ],
  'p-retry, whose late attempt overwrites a newer value': [
    async (t, fixed) => {
      let stored = 0;
      const put = (version: number) => (stored = fixed ? Math.max(stored, version) : version);
      const save = (version: number) =>
        pRetry((attempt) =>
          attempt < 3 && t.choose(false, true) ? Promise.reject(new Error('busy')) : put(version),
        );
      await Promise.all([save(1), delay(2000).then(() => save(2))]);
      assert(stored === 2, 'an old version');
    },
    'an old version',
  ],
  'async-mutex, with a check outside the lock': [
    async (t, fixed) => {
      const mutex = new Mutex();
      let left = 1;
      async function buy(after: number) {
        await yields(t, after);
        if (left > 0) await mutex.runExclusive(() => t.yield().then(() => (fixed && left === 0) || left--));
      }
      await Promise.all([buy(0), buy(4)]);
      assert(left === 0, 'oversold');
    },
    'oversold',
  ],
  'async-mutex, released by a caller that timed out': [
    async (t, fixed) => {
      const mutex = withTimeout(new Mutex(), 1000);
      let inside = 0;
      async function work() {
        assert(++inside === 1, 'two hold the lock');
        await t.yield();
        inside--;
      }
      const use = () =>
        mutex.acquire().then(
          (release) => work().finally(release),
          () => fixed || mutex.release(),
        );
      await Promise.all([use(), use(), delay(500).then(use)]);
    },
    'two hold the lock',
  ],
  'dataloader, cleared before a write and not after it': [
    async (t, fixed) => {
      const names = t.fake(new Map([[1, 'old']]));
      const loader = new DataLoader((ids: readonly number[]) => Promise.all(ids.map((id) => names.get(id))));
      async function rename() {
        loader.clear(1);
        await names.set(1, 'new');
        if (fixed) loader.clear(1);
      }
      await Promise.all([rename(), yields(t, 3).then(() => loader.loadMany([1, 2]))]);
      assert((await loader.load(1)) === 'new', 'a stale name');
    },
    'a stale name',
  ],
  "Node's streams, with a write that calls back before it is done": [
    async (t, fixed) => {
      const saved: number[] = [];
      const [disk, writes] = [t.fake(saved), [] as Promise<unknown>[]];
      await pipeline(
        Readable.from(range(4)),
        new Transform({
          objectMode: true,
          transform: (item, _, done) => void t.yield().then(() => done(null, item * 2)),
        }),
        new Writable({
          objectMode: true,
          write(item, _, done) {
            writes.push(disk.push(item).then(() => fixed && done()));
            if (!fixed) done();
          },
        }),
      );
      await Promise.all(writes);
      assert(saved.join() === '0,2,4,6', 'out of order');
    },
    'out of order',
  ],
};

describe.each(Object.entries(RACES))('%s', (_, [scenario, message]) => {
  it('passes in the usual order', () =>
    expect(explore((t) => scenario(t, false), { runs: 1 })).resolves.toBeUndefined());

  it('is found on each of five seeds, and replays', async () => {
    for (const seed of range(5, 1))
      expect((await replayedFailureOf((t) => scenario(t, false), { seed })).cause.message).toBe(message);
  });

  it('passes once it is corrected', async () => {
    for (const seed of range(3, 1))
      await expect(explore((t) => scenario(t, true), { seed })).resolves.toBeUndefined();
  });
});

describe('on virtual time', () => {
  it("bottleneck's reservoir is filled each minute", async () => {
    const minutes = await firstResultOf(() => {
      const start = Date.now();
      const limiter = new Bottleneck({
        reservoir: 2,
        reservoirRefreshAmount: 2,
        reservoirRefreshInterval: 60_000,
      });
      return Promise.all(
        range(5).map(() => limiter.schedule(async () => Math.floor((Date.now() - start) / 60_000))),
      );
    });
    expect(minutes).toEqual([0, 0, 1, 1, 2]);
  });

  it('p-retry backs off', async () => {
    const times = await firstResultOf(async () => {
      const [start, tried] = [Date.now(), [] as number[]];
      await pRetry(() => assert(tried.push(Date.now() - start) === 4));
      return tried;
    });
    expect(times).toEqual([0, 1000, 3000, 7000]);
  });

  it('dataloader batches the loads of one event loop iteration', async () => {
    const batches = await firstResultOf(async () => {
      const seen: unknown[] = [];
      const loader = new DataLoader(async (ids: readonly number[]) => (seen.push(ids), ids));
      await Promise.all([
        loader.load(1),
        Promise.resolve(2).then((id) => loader.load(id)),
        delay(1).then(() => loader.load(3)),
      ]);
      return seen;
    });
    expect(batches).toEqual([[1, 2], [3]]);
  });
});
