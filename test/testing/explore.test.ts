import { readFile } from 'node:fs/promises';
import { Readable } from 'node:stream';
import fc from 'fast-check';
import {
  ActiveObject,
  ActorMap,
  Channel,
  DeadlockError,
  every,
  MillraceError,
  pipeline,
  retry,
  select,
  sleep,
  withTimeout,
} from 'millrace';
import { enableDiagnostics } from 'millrace/debug';
import { explore } from 'millrace/testing';
import { describe, expect, it, vi } from 'vitest';
import { hooks } from '../../src/core/hooks.js';
import { itAtScale, listenersOn, flush, gate, range, throws, unhandledDuring } from '../support/async.js';
import { failureOf, outcomesOf } from '../support/explore.js';

const realSetTimeout = setTimeout;

describe('schedules', () => {
  it('number 200 by default, and begin with the natural order', async () => {
    const orders: string[] = [];
    await explore(
      async (t) => {
        let order = '';
        await Promise.all(['a', 'b', 'c'].map((id) => t.yield().then(() => (order += id))));
        orders.push(order);
      },
      { seed: 1 },
    );
    expect([orders.length, orders[0], new Set(orders).size]).toEqual([200, 'abc', 6]);
  });

  it("vary the order between objects, and keep it among one object's callers", async () => {
    const sendOn = async (...channels: Channel<number>[]) => {
      const order: number[] = [];
      await Promise.all(channels.map((channel, id) => channel.send(id).then(() => order.push(id))));
      return order;
    };
    const channel = () => new Channel<number>({ capacity: 2 });
    expect(await outcomesOf(() => sendOn(channel(), channel()))).toEqual(new Set(['0,1', '1,0']));
    expect(await outcomesOf((_, one = channel()) => sendOn(one, one))).toEqual(new Set(['0,1']));
  });

  it('vary timers only when they are due together, and let any yield outlast a timer', async () => {
    const winner = async (...waits: Promise<unknown>[]) => {
      const first = await Promise.race(waits.map((wait, id) => wait.then(() => id)));
      await Promise.all(waits);
      return first;
    };
    expect(await outcomesOf(() => winner(sleep(11), sleep(10)))).toEqual(new Set(['1']));
    expect(await outcomesOf(() => winner(sleep(10), sleep(10)))).toEqual(new Set(['0', '1']));
    expect(await outcomesOf((t) => winner(sleep(60_000), t.yield()))).toEqual(new Set(['0', '1']));
    expect(await outcomesOf(() => winner(sleep(0), new ActiveObject(() => {}).ask(0)))).toEqual(
      new Set(['1']),
    );
  });

  it("vary select's choice, and repeat for one seed, jitter included", async () => {
    const choose = async () => {
      const [a, b] = range(2).map(() => new Channel({ capacity: 1 }));
      return (await select({ a: a!.onSend(0), b: b!.onSend(0) })).key;
    };
    expect(await outcomesOf(choose)).toEqual(new Set(['a', 'b']));
    const jittered = async () => {
      let delay;
      await retry(({ attempt }) => attempt, {
        retryOnResult: (n) => n < 2,
        backoff: { jitter: 1 },
        onRetry: (event) => (delay = event.delay),
      });
      return delay;
    };
    expect([...(await outcomesOf(jittered))]).toEqual([...(await outcomesOf(jittered))]);
  });

  itAtScale('run an hour of sleeps with no real timer', async () => {
    const setTimer = vi.spyOn(globalThis, 'setTimeout');
    await explore(
      async () => {
        setTimer.mockClear();
        await withTimeout(
          () =>
            pipeline(every(1000))
              .take(3600)
              .forEach(() => {}),
          3_600_001,
        );
        expect(setTimer).not.toHaveBeenCalled();
      },
      { runs: 2 },
    );
  });

  itAtScale('let time pass under a busy loop', () =>
    expect(
      explore(
        async (t) => {
          let done = false;
          void sleep(1000).then(() => (done = true));
          while (!done) await t.yield();
          const endless = { [Symbol.iterator]: () => ({ next: () => ({ value: 1 }) }) };
          await expect(pipeline(endless, { timeout: 5 }).forEach(() => {})).rejects.toThrow('timed out');
        },
        { runs: 3 },
      ),
    ).resolves.toBeUndefined(),
  );

  it("keep the order among one channel's selects", async () => {
    const seen = await outcomesOf(async () => {
      const [jobs, order] = [new Channel<number>(), [] as unknown[]];
      const selects = range(3).map(() => select({ jobs }).then((won: any) => order.push(won.value)));
      await Promise.all([...selects, ...range(3).map((job) => jobs.send(job))]);
      return order;
    });
    expect(seen).toEqual(new Set(['0,1,2']));
  });

  itAtScale('do not time out a prompt call because the scenario is long', async () => {
    const scenario = async () => {
      const object = new ActiveObject(() => {});
      for (const _ of range(15_000)) await object.ask(0, { timeout: 100 });
    };
    await expect(explore(scenario, { runs: 1 })).resolves.toBeUndefined();
  });

  it('allow in-memory streams and idle actors', () =>
    expect(
      explore(
        async () => {
          await pipeline(Readable.from(range(300)), { timeout: 60_000 }).toArray();
          await new ActorMap(() => ({ ping() {} }), { idleTimeout: 1000 }).get(0).ping();
        },
        { runs: 5 },
      ),
    ).resolves.toBeUndefined());
});

describe('a failure', () => {
  it('has a short trace with names and call sites, its cause, and its replay', async () => {
    const cause = new Error('out of order');
    const error = await failureOf(async (t) => {
      const jobs = new Channel({ name: 'jobs', capacity: 2 });
      for (const _ of range(30)) await t.yield();
      async function submit(id: number) {
        await t.yield();
        await jobs.send(id);
      }
      await Promise.all(range(2).map(submit));
      if (jobs.tryReceive()!.value !== 0) throw cause;
    });
    expect(error).toBeInstanceOf(MillraceError);
    expect(error).toMatchObject({ code: 'ERR_EXPLORE', cause, seed: 1 });
    const lines = error.message.split('\n');
    expect([lines[0], lines[3], lines.at(-1)]).toEqual([
      'explore found a schedule that fails: out of order',
      '   …',
      `Replay it with { seed: 1, path: "${error.path}" }`,
    ]);
    expect(lines.length).toBeLessThanOrEqual(15);
    expect(lines.filter((line) => line.startsWith(' *'))).toEqual([
      expect.stringMatching(/3\d\. t\.yield\(\) resumes at submit \(.*explore\.test\.ts:\d+:\d+\)$/),
    ]);
    expect(error.message).toMatch(/send on "jobs" resumes at submit \(/);
  });

  it('can be a thrown undefined', async () => {
    expect(await failureOf(throws(undefined))).toMatchObject({
      cause: undefined,
      path: '0',
      message: expect.stringContaining('took no step'),
    });
  });

  it('lists the blocked waits in a deadlock', async () => {
    const { cause } = await failureOf(async function takeJob() {
      await Promise.all([new Channel({ name: 'jobs' }).receive(), ...range(25).map(() => sleep(Infinity))]);
    });
    expect(cause).toBeInstanceOf(DeadlockError);
    expect(cause.message).toMatch(
      /not ended\n {2}receive on "jobs" \(unbuffered, 1 receiver waiting\), for 0 ms\n {4}at takeJob \([^]*and 6 more$/,
    );
    expect((await failureOf(() => gate().promise)).cause.message).toContain(
      'It awaits something outside millrace',
    );
  });

  it('can be a waiter or a timer left at the end', async () => {
    const waiter = await failureOf(() => void new Channel({ name: 'jobs' }).receive());
    expect(waiter.cause).toMatchObject({
      code: 'ERR_LEAK',
      message: expect.stringMatching(/1 waiter and 0 timers left\n {2}receive on "jobs"/),
    });
    expect((await failureOf(() => void sleep(50))).cause.message).toMatch(
      /1 timer left[^]*a timer of 50 ms\n {4}at .*explore\.test\.ts/,
    );
  });

  itAtScale('can be the step limit', async () => {
    const ticker = () => pipeline(every(100)).forEach(() => {});
    expect((await failureOf(ticker, { maxSteps: 500 })).cause).toMatchObject({
      code: 'ERR_STEP_LIMIT',
      message: expect.stringContaining('within 500 steps'),
    });
    expect(
      (
        await failureOf(async (t) => {
          for (;;) await t.yield();
        })
      ).message,
    ).toContain('within 100000 steps');
  });

  it.each([
    ['a file read', () => readFile('package.json')],
    ['a real timer', () => new Promise((resolve) => realSetTimeout(resolve, 0))],
  ])('says so when the scenario waits for %s', async (_, io) => {
    const { cause } = await failureOf(() => new ActiveObject<number, unknown>(io).ask(0));
    expect(cause).toMatchObject({
      code: 'ERR_REAL_IO',
      message: expect.stringMatching(/^the scenario waits for real I\/O.* at .*explore\.test\.ts/),
    });
    expect((await failureOf(() => withTimeout<unknown>(io, 1000))).message).toMatch(
      /timed out[^]*The scenario started real I\/O/,
    );
  });

  it('can be an unhandled rejection, which the test runner never sees', async () => {
    let error;
    const unhandled = await unhandledDuring(
      async () => (error = await failureOf(() => new ActiveObject(throws('told')).tell(0))),
    );
    expect([error.cause, unhandled]).toEqual(['told', []]);
  });

  it('says when it does not replay', async () => {
    let runs = 0;
    const error = await failureOf(() => runs++ === 0 && throws('once')());
    expect(error).toMatchObject({
      cause: 'once',
      message: expect.stringContaining('It passed when it was replayed'),
    });
  });

  it('removes its hooks and listeners afterwards', async () => {
    const listeners = process.listeners('unhandledRejection');
    const [{ signal }, nextTick] = [new AbortController(), Reflect.get(process, 'nextTick')];
    await failureOf(() => new Channel().receive({ signal }));
    expect([listenersOn(signal), Reflect.get(process, 'nextTick')]).toEqual([0, nextTick]);
    expect([hooks, process.listeners('unhandledRejection')]).toEqual([{}, listeners]);
  });
});

describe('together with other code', () => {
  it('interleaves overlapping calls, refuses a nested call, and does not affect work outside the scenario', async () => {
    const log: string[] = [];
    const outside = new Channel();
    const echo = pipeline(outside).toArray();
    const explorations = ['a', 'b'].map((id) =>
      explore(() => sleep(1).then(() => log.push(id)), { runs: 3 }),
    );
    for (const item of range(20)) await outside.send(item).then(flush);
    outside.close();
    await Promise.all(explorations);
    expect([log.join(''), await echo]).toEqual(['ababab', range(20)]);
    expect((await failureOf(() => explore(() => {}))).cause.message).toBe(
      'explore cannot be called inside a scenario',
    );
  });

  it('works with diagnostics on', async () => {
    using _diagnostics = enableDiagnostics();
    const error = await failureOf(() => {
      const self = new ActiveObject((): unknown => self.ask(0), { name: 'a' });
      return self.ask(0);
    });
    expect(error.cause.message).toMatch(/^deadlock: "a" → "a"/);
  });

  it("can be wrapped by the user's own fc.assert", async () => {
    const keepsOrder = fc.asyncProperty(fc.uniqueArray(fc.nat(), { maxLength: 5 }), (items) =>
      explore(
        async (t) => {
          const mapped = pipeline(items).map((item) => t.yield().then(() => item), {
            concurrency: 2,
            ordered: false,
          });
          expect(await mapped.toArray()).toEqual(items);
        },
        { runs: 30, seed: 1 },
      ),
    );
    expect((await fc.check(keepsOrder, { seed: 1 })).counterexample![0]).toHaveLength(2);
  });
});

it('refuses bad arguments', async () => {
  await expect(explore(1 as never)).rejects.toThrow(/^scenario must be a function/);
  for (const name of ['runs', 'seed', 'path', 'maxSteps']) {
    await expect(explore(() => {}, { [name]: 0.5 })).rejects.toThrow(new RegExp(`^${name} must be`));
  }
  await expect(explore(() => {}, { path: '1' })).rejects.toThrow(
    'seed must be given with the path "1", got undefined',
  );
});
