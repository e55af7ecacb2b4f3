import assert from 'node:assert/strict';
import { actor, Channel, Mutex, pipeline, Semaphore, sleep, TimeoutError } from 'millrace';
import { explore, type Explorer } from 'millrace/testing';
import { describe, expect, it } from 'vitest';
import { advance, flush, range, track, useFakeTime } from '../support/async.js';

useFakeTime();

const after = async <T>(t: Explorer, yields: number, action: () => T) => {
  for (const _ of range(yields)) await t.yield();
  return action();
};

/** Each scenario can run with or without its bug. The pattern matches the failure that the bug causes. */
const BUGS: Record<string, [(t: Explorer, fixed: boolean) => Promise<void>, RegExp]> = {
  'a lost update across an await': [
    async (t, fixed) => {
      const mutex = new Mutex();
      let count = 0;
      const increment = async () => {
        const read = count;
        await t.yield();
        count = read + 1;
      };
      await Promise.all(
        [0, 3].map((yields) => after(t, yields, () => (fixed ? mutex.run(increment) : increment()))),
      );
      assert.equal(count, 2, 'an update was lost');
    },
    /an update was lost/,
  ],
  'check-then-act across two actor calls': [
    async (t, fixed) => {
      let left = 1;
      const stock = actor({ has: () => left > 0, take: () => left--, takeIfThere: () => left > 0 && left-- });
      const buy = async () => (fixed ? stock.takeIfThere() : (await stock.has()) && stock.take());
      await Promise.all([0, 2].map((yields) => after(t, yields, buy)));
      assert.equal(left, 0, 'oversold');
    },
    /oversold/,
  ],
  'two mutexes taken in opposite orders': [
    async (t, fixed) => {
      const [a, b] = [new Mutex({ name: 'a' }), new Mutex({ name: 'b' })];
      const both = (outer: Mutex, inner: Mutex) => outer.run(() => after(t, 1, () => inner.run(() => {})));
      await Promise.all([both(a, b), after(t, 3, () => (fixed ? both(a, b) : both(b, a)))]);
    },
    /^deadlock: [^]*run on "b" \(1\/1 held, 1 waiting\)/,
  ],
  'a channel closed while a second producer still sends': [
    async (t, fixed) => {
      const channel = new Channel<number>({ capacity: 1 });
      const produce = async (count: number) => {
        for (const item of range(count)) await after(t, 1, () => channel.send(item));
      };
      const producers = [produce(5), produce(2)];
      const closing = (fixed ? Promise.all(producers) : producers[0]!).then(() => channel.close());
      const [items] = await Promise.all([pipeline(channel).toArray(), closing, ...producers]);
      assert.equal(items.length, 7);
    },
    /send on Channel failed because it is closed/,
  ],
  'an item lost by a hand-written Promise.race timeout': [
    async (t, fixed) => {
      const channel = new Channel<string>({ capacity: 1 });
      async function receiveWithin(ms: number) {
        if (fixed)
          return channel.receive({ timeout: ms }).catch((error) => assert.ok(error instanceof TimeoutError));
        const timer = new AbortController();
        return Promise.race([channel.receive(), sleep(ms, timer)]).finally(() => timer.abort());
      }
      const sent = after(t, 2, () => channel.send('item'));
      const received = await receiveWithin(1000);
      await sent;
      assert.equal(received ?? channel.tryReceive()?.value, 'item', 'the item was lost');
    },
    /the item was lost/,
  ],
  'a permit leaked on an error path': [
    async (t, fixed) => {
      const semaphore = new Semaphore(1, { name: 'pool' });
      let connected = true;
      const query = async () => {
        await t.yield();
        if (!connected) throw new Error('disconnected');
      };
      const leaky = async () => {
        const permit = await semaphore.acquire();
        await query();
        permit.release();
      };
      const disconnect = after(t, 5, () => (connected = false));
      await Promise.allSettled([...range(2).map(() => (fixed ? semaphore.run(query) : leaky())), disconnect]);
    },
    /^deadlock: [^]*acquire on "pool"/,
  ],
};

describe.each(Object.entries(BUGS))('%s', (_, [scenario, failure]) => {
  it('passes when run plainly', async () => {
    const result = track(scenario({ yield: () => sleep(1) }, false));
    await advance(100);
    await flush();
    expect(result).toEqual({ status: 'resolved' });
  });

  it('is found within 500 runs on each of 20 seeds, and replays', async () => {
    for (const seed of range(20)) {
      const error = await explore((t) => scenario(t, false), { runs: 500, seed }).catch((thrown) => thrown);
      expect(error?.cause?.message).toMatch(failure);
      expect(error.path).not.toBe('0');
      const replayed = await explore((t) => scenario(t, false), { seed: error.seed, path: error.path }).catch(
        (thrown) => thrown,
      );
      expect(replayed.message).toBe(error.message);
    }
  });

  it('passes once it is corrected', async () => {
    for (const seed of range(3))
      await expect(explore((t) => scenario(t, true), { runs: 500, seed })).resolves.toBeUndefined();
  });
});
