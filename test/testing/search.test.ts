import assert from 'node:assert/strict';
import { PassThrough } from 'node:stream';
import { Channel, every, Mutex, sleep, withTimeout } from 'millrace';
import { explore, type ScenarioContext } from 'millrace/testing';
import { describe, expect, it } from 'vitest';
import { range, throws } from '../support/async.js';
import {
  delay,
  everyOutcomeOf,
  failureOf,
  firstResultOf,
  outcomesOf,
  replayedFailureOf,
  resultsOf,
  yields,
} from '../support/explore.js';

describe('within 200 runs, it reaches', () => {
  /**
   * Each `[task, step]` of the chain must come before the next. No chain is in that order when the tasks
   * simply alternate.
   */
  it.each<[string, number, number, number[][]]>([
    [
      'one task almost wholly before another',
      10,
      20,
      [
        [7, 18],
        [2, 1],
      ],
    ],
    [
      'a late step between two early ones',
      4,
      20,
      [
        [1, 2],
        [3, 17],
        [1, 3],
      ],
    ],
    [
      'two tasks each between two steps of the other',
      2,
      5,
      [
        [0, 3],
        [1, 0],
        [0, 4],
        [1, 1],
      ],
    ],
  ])('%s, among %i tasks of %i steps', async (_, tasks, steps, chain) => {
    for (const seed of range(5, 1)) {
      let [runs, reachedIn] = [0, 0];
      const scenario = async (t: ScenarioContext) => {
        // Failing at once from then on saves the time that shrinking would take.
        assert(reachedIn === 0);
        runs++;
        let matched = 0;
        await Promise.all(
          range(tasks).map(async (task) => {
            for (const step of range(steps)) {
              await t.yield();
              if (chain[matched]?.[0] === task && chain[matched]?.[1] === step) matched++;
            }
          }),
        );
        if (matched === chain.length) reachedIn = runs;
      };
      await failureOf(scenario, { seed, runs: 201 });
      expect(reachedIn).toBeGreaterThan(1);
    }
  });
});

it('tries the same schedules for one seed, and others for another', async () => {
  const scenario = async (t: ScenarioContext) => {
    const order: number[] = [];
    await Promise.all(range(5).map((id) => yields(t, 2).then(() => order.push(id))));
    return order.join('');
  };
  const ordersFor = (seed: number) => resultsOf(scenario, { seed, runs: 30 });
  expect(await ordersFor(-7)).toEqual(await ordersFor(-7));
  expect(await ordersFor(-7)).not.toEqual(await ordersFor(7));
});

it('replays a failure that takes many deviations in two runs', async () => {
  let runs = 0;
  const scenario = (t: ScenarioContext) => {
    runs++;
    const heads = range(60).filter(() => t.choose(false, true)).length;
    assert(heads < 25, `${heads} heads`);
  };
  const { seed, path } = await failureOf(scenario);
  runs = 0;
  expect([(await failureOf(scenario, { seed, path })).cause.message, runs]).toEqual(['25 heads', 2]);
});

it('passes with the path of a failure that has been fixed, and with a path that matches no schedule', async () => {
  const race = (mended: boolean) => async (t: ScenarioContext) =>
    assert((await Promise.race(range(2).map((id) => t.yield().then(() => id)))) === 0 || mended);
  const { seed, path } = await failureOf(race(false));
  for (const one of [path, '3:99:7:1000'])
    await expect(explore(race(true), { seed, path: one })).resolves.toBeUndefined();
});

describe('the real order', () => {
  it('is tried first, when a send meets a waiting receiver', async () => {
    async function resumptions() {
      const [channel, order] = [new Channel<number>(), [] as string[]];
      const received = channel.receive().then(() => order.push('receiver'));
      await sleep(1);
      await Promise.all([received, channel.send(0).then(() => order.push('sender'))]);
      return order;
    }
    expect(await firstResultOf(resumptions)).toEqual(['receiver', 'sender']);
    expect(await resumptions()).toEqual(['receiver', 'sender']);
  });

  it.each([
    ['sleep', sleep],
    ['setTimeout', delay],
  ])('can have ten waits of 1 ms end after one wait of 11 ms, with %s', async (_, wait) => {
    const winners = await outcomesOf(
      async () => {
        const ten = async () => {
          for (const _ of range(10)) await wait(1);
        };
        const both = [ten().then(() => 'ten'), wait(11).then(() => 'one')];
        return Promise.race(both).finally(() => Promise.all(both));
      },
      { runs: 40 },
    );
    expect(winners).toEqual(new Set(['ten', 'one']));
  });

  it('lets a rejection be handled later in the same event loop iteration', async () => {
    const outcomes = await everyOutcomeOf(async () => {
      const rejected = Promise.reject('handled');
      for (const _ of range(20)) await Promise.resolve();
      return rejected.catch(String);
    });
    expect(outcomes).toEqual(['handled']);
  });
});

/** Each scenario can run with or without its bug. The string is the message of its failure. */
const BUGS: Record<string, [(t: ScenarioContext, fixed: boolean) => Promise<unknown>, string]> = {
  'a free lock that is granted before some plain awaits end': [
    async (_, fixed) => {
      let ready = false;
      const preparing = (async () => {
        for (const _ of range(5)) await Promise.resolve();
        ready = true;
      })();
      if (fixed) await preparing;
      using _permit = await new Mutex().acquire();
      assert(ready, 'not ready');
    },
    'not ready',
  ],
  'a rejection that is handled too late': [
    async (_, fixed) => {
      const [slow, failing] = [sleep(20), sleep(5).then(throws(new Error('too late')))];
      if (!fixed) await slow;
      await Promise.allSettled([slow, failing]);
    },
    'too late',
  ],
  "a stream's error before it has a listener": [
    async (t, fixed) => {
      const stream = new PassThrough();
      const listen = () => stream.on('error', () => {});
      await Promise.all([
        fixed ? listen() : t.yield().then(listen),
        t.yield().then(() => stream.destroy(new Error('reset'))),
      ]);
    },
    'reset',
  ],
  'a long timeout beside a heartbeat': [
    async (t, fixed) => {
      const stop = new AbortController();
      const heartbeat = (async () => {
        for await (const _ of every(1000, stop));
      })().catch(() => {});
      const charges: string[] = [];
      const charge = () =>
        t.yield().then(() => (fixed && charges.includes('order')) || charges.push('order'));
      const first = charge();
      await Promise.all([first, withTimeout(first, 5000).catch(charge)]);
      stop.abort();
      await heartbeat;
      assert(charges.length === 1, 'charged twice');
    },
    'charged twice',
  ],
  'a race late in a recovery that is longer than the usual run': [
    async (t, fixed) => {
      if (
        await withTimeout(t.yield(), 100).then(
          () => true,
          () => false,
        )
      )
        return;
      await yields(t, 8);
      let count = 0;
      async function increment(after: number) {
        await yields(t, after);
        const read = count;
        await t.yield();
        count = (fixed ? count : read) + 1;
      }
      await Promise.all([increment(0), increment(2)]);
      assert(count === 2, 'an update was lost');
    },
    'an update was lost',
  ],
  'a lease on Date.now that runs out under its holder': [
    async (t, fixed) => {
      let [expires, issued, written] = [0, 0, 0];
      async function hold() {
        while (Date.now() < expires) await sleep(60);
        expires = Date.now() + 50;
        const token = ++issued;
        await t.yield();
        if (!fixed || token === issued) [written, expires] = [token, 0];
      }
      await Promise.all([hold(), hold()]);
      assert(written === 2, 'a stale write');
    },
    'a stale write',
  ],
  'a debounce on setTimeout whose saves overlap': [
    async (t, fixed) => {
      const disk = t.fake(new Map<string, number>());
      let saves: Promise<unknown> = Promise.resolve();
      for (const version of [1, 2]) {
        const save = () => disk.set('version', version);
        setTimeout(() => (saves = fixed ? saves.then(save) : Promise.all([saves, save()])), 100);
        await delay(500);
      }
      await saves;
      assert((await disk.get('version')) === 2, 'an old version');
    },
    'an old version',
  ],
  'a connection that is dropped when AbortSignal.timeout has fired': [
    async (t, fixed) => {
      const [signal, open] = [AbortSignal.timeout(30_000), new Set<number>()];
      await t.fake(open).add(1);
      if (fixed || !signal.aborted) open.delete(1);
      assert(open.size === 0, 'left open');
    },
    'left open',
  ],
};

describe.each(Object.entries(BUGS))('%s', (_, [scenario, message]) => {
  it('is found on each of three seeds, and replays', async () => {
    for (const seed of range(3, 1))
      expect((await replayedFailureOf((t) => scenario(t, false), { seed })).cause.message).toBe(message);
  });

  it('passes once it is corrected', () =>
    expect(explore((t) => scenario(t, true), { seed: 1 })).resolves.toBeUndefined());
});
