import { AsyncLocalStorage } from 'node:async_hooks';
import { performance as importedPerformance } from 'node:perf_hooks';
import timers, { clearTimeout as importedClear, setTimeout as importedTimeout } from 'node:timers';
import {
  scheduler,
  setImmediate as turn,
  setInterval as ticks,
  setTimeout as wait,
} from 'node:timers/promises';
import { promisify } from 'node:util';
import { sleep } from 'millrace';
import { explore } from 'millrace/testing';
import { describe, expect, it, vi } from 'vitest';
import { flush, range, throws } from '../support/async.js';
import { families, tick, withClock } from '../support/clocks.js';
import {
  delay,
  everyOutcomeOf,
  failureOf,
  firstResultOf,
  outcomesOf,
  resultsOf,
} from '../support/explore.js';

const HOUR = 3_600_000;
const DAY = 24 * HOUR;

async function timed(action: () => unknown) {
  const start = Date.now();
  await action();
  return Date.now() - start;
}

type Note = (name: string) => () => void;

/** Returns every order in which the callbacks that `start` schedules can run. */
const ordersOf = (start: (note: Note) => unknown) =>
  everyOutcomeOf(async () => {
    let order = '';
    start((name) => () => void (order += name));
    await delay(1000);
    return order;
  });

const aborted = (signal: AbortSignal) => new Promise((resolve) => signal.addEventListener('abort', resolve));

describe('an hour passes at once with', () => {
  it.each<[string, () => unknown]>([
    ['setTimeout', () => delay(HOUR)],
    ['setInterval', () => new Promise((resolve) => setInterval(resolve, HOUR))],
    ['node:timers', () => new Promise((resolve) => timers.setTimeout(resolve, HOUR))],
    ['a named import of node:timers', () => new Promise((resolve) => importedTimeout(resolve, HOUR))],
    ['a named import of node:timers/promises', () => wait(HOUR)],
    ['its setInterval', () => ticks(HOUR)[Symbol.asyncIterator]().next()],
    ['its scheduler', () => scheduler.wait(HOUR)],
    ['util.promisify', () => promisify(setTimeout)(HOUR)],
    ['AbortSignal.timeout', () => aborted(AbortSignal.timeout(HOUR))],
  ])('%s', async (_, action) => expect(await firstResultOf(() => timed(action))).toBe(HOUR));
});

describe('a timer', () => {
  it('passes on its arguments, with its handle as `this`', async () => {
    const calls = await firstResultOf(async () => {
      const seen: unknown[] = [];
      function note(this: unknown, ...args: unknown[]) {
        seen.push([handles.indexOf(this), ...args]);
      }
      const handles: unknown[] = [
        setImmediate(note, 'a'),
        setTimeout(note, 5, 'b', 'c'),
        setInterval(note, 8, 'd'),
      ];
      await delay(10);
      return seen;
    });
    expect(calls).toEqual([
      [0, 'a'],
      [1, 'b', 'c'],
      [2, 'd'],
    ]);
  });

  it.each([
    [undefined, 1],
    [0, 1],
    [-5, 1],
    [NaN, 1],
    [2 ** 31, 1],
    [2.9, 2],
    ['7', 7],
  ])('with a delay of %o takes %i ms, as on Node', async (ms, taken) =>
    expect(await firstResultOf(() => timed(() => delay(ms as number)))).toBe(taken),
  );

  it('is cleared by its handle, its number, close and dispose', async () => {
    const orders = await ordersOf((note) => {
      clearTimeout(setTimeout(note('a'), 5));
      clearTimeout(Number(setTimeout(note('b'), 5)));
      clearInterval(setTimeout(note('c'), 5));
      clearTimeout(setInterval(note('d'), 5));
      clearImmediate(setImmediate(note('e')));
      importedClear(setTimeout(note('f'), 5));
      setTimeout(note('g'), 5).close();
      setTimeout(note('h'), 5)[Symbol.dispose]();
      for (const nothing of [undefined, null, 0]) clearTimeout(nothing as never);
      setTimeout(note('kept'), 5);
    });
    expect(orders).toEqual(['kept']);
  });

  it('that is real can be cleared in a run', async () => {
    const fired = vi.fn();
    const real = setInterval(fired, 1);
    await explore(() => clearInterval(real), { runs: 1 });
    fired.mockClear();
    await delay(5);
    expect(fired).not.toHaveBeenCalled();
  });

  it('has ref, unref and hasRef', async () => {
    const states = await firstResultOf(() => {
      const handle = setTimeout(() => {}, 5);
      return [handle.hasRef(), handle.unref().hasRef(), handle.ref().hasRef()];
    });
    expect(states).toEqual([true, false, true]);
  });

  it('restarts on refresh, even after firing, but not after being cleared', async () => {
    const times = await firstResultOf(async () => {
      const [start, fired] = [Date.now(), [] as number[]];
      const handle = setTimeout(() => fired.push(Date.now() - start), 10);
      for (const ms of [6, 20]) await delay(ms).then(() => handle.refresh());
      await delay(20);
      clearTimeout(handle);
      handle.refresh();
      await delay(20);
      return fired;
    });
    expect(times).toEqual([16, 36]);
  });

  it('repeats as an interval, until its own callback clears it', async () => {
    const times = await firstResultOf(async () => {
      const [start, fired] = [Date.now(), [] as number[]];
      const handle = setInterval(() => fired.push(Date.now() - start) === 3 && clearInterval(handle), 10);
      await delay(100);
      return fired;
    });
    expect(times).toEqual([10, 20, 30]);
  });

  it('sees the AsyncLocalStorage store in which it was set', async () => {
    const storage = new AsyncLocalStorage<string>();
    const starts: Record<string, (callback: () => void) => unknown> = {
      timeout: (callback) => setTimeout(callback, 5),
      interval: (callback) => setInterval(callback, 5),
      immediate: (callback) => setImmediate(callback),
      tick: (callback) => process.nextTick(callback),
      microtask: (callback) => queueMicrotask(callback),
      promise: (callback) => wait(5).then(callback),
    };
    const storeIn = ([name, start]: [string, (typeof starts)[string]]) =>
      new Promise((resolve) => storage.run(name, start, () => resolve(storage.getStore())));
    const stores = await outcomesOf(() => Promise.all(Object.entries(starts).map(storeIn)), { runs: 20 });
    expect(stores).toEqual(new Set([Object.keys(starts).join()]));
  });

  it('that is pending at the end of a run is discarded, and is not a leak', async () => {
    const fired = vi.fn();
    await explore(
      () => {
        setTimeout(fired, 1);
        setInterval(fired, 1);
        setImmediate(fired);
        void wait(1).then(fired);
        void aborted(AbortSignal.timeout(1)).then(fired);
      },
      { seed: 1, runs: 20 },
    );
    await delay(5);
    expect(fired).not.toHaveBeenCalled();
  });
});

describe.each<[string, (callback: () => void) => unknown]>([
  ['setTimeout', (callback) => setTimeout(callback, 1)],
  ['setInterval', (callback) => setInterval(callback, 1)],
  ['setImmediate', (callback) => setImmediate(callback)],
  ['process.nextTick', (callback) => process.nextTick(callback)],
  ['queueMicrotask', (callback) => queueMicrotask(callback)],
])('%s', (_, start) => {
  it('fails the run when its callback throws', async () => {
    const error = await failureOf(() => (start(throws('thrown')), delay(10)));
    expect(error).toMatchObject({ cause: 'thrown', seed: 1 });
  });

  it('throws at once for a callback that is not a function', async () => {
    const { cause } = await failureOf(() => {
      expect(() => start('code' as never)).toThrow(TypeError);
      throw 'checked';
    });
    expect(cause).toBe('checked');
  });
});

describe('node:timers/promises', () => {
  it('gives its values', async () => {
    const values = await firstResultOf(async () => {
      const seen = [
        await wait(5, 'a'),
        await turn('b'),
        await promisify(setImmediate)('c'),
        await scheduler.yield(),
      ];
      for await (const value of ticks(5, 'd')) if (seen.push(value) === 6) break;
      return seen;
    });
    expect(values).toEqual(['a', 'b', 'c', undefined, 'd', 'd']);
  });

  it.each<[string, (signal: AbortSignal) => Promise<unknown>]>([
    ['setTimeout', (signal) => wait(HOUR, 0, { signal })],
    ['setImmediate', (signal) => turn(0, { signal })],
    ['setInterval', (signal) => ticks(HOUR, 0, { signal })[Symbol.asyncIterator]().next()],
    ['scheduler.wait', (signal) => scheduler.wait(HOUR, { signal })],
  ])("rejects %s on an abort as Node's own does", async (_, start) => {
    async function errors() {
      const controller = new AbortController();
      const waits = [start(controller.signal), start(AbortSignal.abort('early'))];
      controller.abort('late');
      return Promise.all(waits.map((one) => one.catch(({ name, code, cause }) => ({ name, code, cause }))));
    }
    expect(await firstResultOf(errors)).toEqual(await errors());
  });

  it('gives a slow reader the ticks that it missed', async () => {
    const taken = await firstResultOf(async () => {
      const reader = ticks(10)[Symbol.asyncIterator]();
      await reader.next();
      await wait(35);
      return timed(async () => {
        for (const _ of range(4)) await reader.next();
      });
    });
    expect(taken).toBe(5);
  });
});

it('gives AbortSignal.timeout a TimeoutError, which can come before a yield or after it', async () => {
  const reasons = await everyOutcomeOf(async (t) => {
    const signal = AbortSignal.timeout(HOUR);
    await t.yield();
    return signal.reason?.name;
  });
  expect(reasons).toEqual(['TimeoutError', 'undefined']);
});

describe('the order', () => {
  it('of timers is that in which they are due', async () => {
    expect(await ordersOf((note) => [30, 10, 20].map((ms) => setTimeout(note(`${ms} `), ms)))).toEqual([
      '10 20 30 ',
    ]);
  });

  it('of timers of one length, and of immediates, is that in which they were set', async () => {
    expect(await ordersOf((note) => ['a', 'b', 'c'].map((id) => setTimeout(note(id), 5)))).toEqual(['abc']);
    expect(await ordersOf((note) => ['a', 'b', 'c'].map((id) => setImmediate(note(id))))).toEqual(['abc']);
  });

  it('of two timers of different lengths that are due together can be either way', async () => {
    const orders = await ordersOf((note) => {
      setTimeout(note('a'), 10);
      setTimeout(() => setTimeout(note('b'), 4), 5);
    });
    expect(orders).toEqual(['ab', 'ba']);
  });

  it('of an immediate and a timer of 0 ms can be either way, except inside a timer', async () => {
    const both = (note: Note) => [setTimeout(note('t'), 0), setImmediate(note('i'))];
    expect(await ordersOf(both)).toEqual(['it', 'ti']);
    expect(await ordersOf((note) => setTimeout(() => both(note), 5))).toEqual(['it']);
  });

  it('of ticks and promises between any two timers is the same as on Node', async () => {
    const start = (note) => {
      for (const id of ['1', '2']) {
        setTimeout(() => {
          void Promise.resolve().then(() => process.nextTick(note('l')));
          queueMicrotask(note('m'));
          process.nextTick(note('t'));
          note(id)();
        }, 1);
      }
    };
    let real = '';
    start((name) => () => (real += name));
    await vi.waitUntil(() => real.length === 8, { interval: 2 });
    expect([real, ...(await ordersOf(start))]).toEqual(['1tml2tml', '1tml2tml']);
  });
});

describe('time', () => {
  it('is up to 2 ms later than a timer was due', async () => {
    expect(await everyOutcomeOf(() => timed(() => delay(10)))).toEqual(['10', '11', '12']);
  });

  it('passes during a yield, up to the next timer', async () => {
    const sorted = (outcomes: string[]) => outcomes.map(Number).sort((a, b) => a - b);
    expect(sorted(await everyOutcomeOf((t) => timed(t.yield)))).toEqual([0, 30, 3000, 100_000_000]);
    const beside = await everyOutcomeOf((t) => (setTimeout(() => {}, 500), timed(t.yield)));
    expect(sorted(beside).slice(0, 3)).toEqual([0, 30, 500]);
  });

  it('stands still during synchronous code and plain awaits', async () => {
    const work = async () => {
      for (const _ of range(1000)) await Promise.resolve();
    };
    expect(await everyOutcomeOf(() => timed(work))).toEqual(['0']);
  });

  it.each([
    ['Date.now', () => Date.now()],
    ['performance.now', () => performance.now()],
  ])('advances during a busy loop on %s, and the overdue timers then fire', async (_, now) => {
    const result = await firstResultOf(async () => {
      const [start, timer] = [now(), delay(20)];
      while (now() < start + 50);
      await timer;
      return now() - start;
    });
    expect(result).toBe(50);
  });

  it('is the same on every clock', async () => {
    const passed = await firstResultOf(async () => {
      const clocks = [
        () => Date.now(),
        () => new Date().getTime(),
        () => performance.now(),
        () => importedPerformance.now(),
        () => Number(process.hrtime.bigint()) / 1e6,
        () => process.hrtime()[0] * 1e3 + process.hrtime()[1] / 1e6,
      ];
      const [before, since] = [clocks.map((read) => read()), process.hrtime()];
      await sleep(2500);
      return [clocks.map((read, at) => read() - before[at]!), process.hrtime(since)];
    });
    expect(passed).toEqual([range(6).map(() => 2500), [2, 500_000_000]]);
  });
});

describe('Date', () => {
  it('starts every run at the last midnight UTC', async () => {
    const before = Date.now();
    const [start, ...rest] = await resultsOf(() => Date.now(), { runs: 3 });
    expect([start % DAY, rest]).toEqual([0, [start, start]]);
    expect(start).toBeGreaterThan(before - DAY);
    expect(start).toBeLessThanOrEqual(Date.now());
  });

  it('starts where a test has set it', async () => {
    vi.setSystemTime(1_234_567);
    try {
      expect(await firstResultOf(() => [Date.now(), new Date().getTime()])).toEqual([1_234_567, 1_234_567]);
    } finally {
      vi.useRealTimers();
    }
  });

  it('starts where a mock of Date.now says', async () => {
    vi.spyOn(Date, 'now').mockReturnValue(1_234_567);
    expect(await firstResultOf(() => delay(3).then(() => Date.now()))).toBe(1_234_570);
  });

  it('is otherwise the real class', async () => {
    const outside = new Date(5);
    const { made, facts } = await firstResultOf(() => {
      class Stamp extends Date {}
      const stamp = new Stamp();
      return {
        made: new Date(7),
        facts: {
          instance: outside instanceof Date,
          constructor: new Date().constructor === Date && outside.constructor === Date,
          subclass: stamp instanceof Stamp && stamp.getTime() === Date.now(),
          called: Date() === String(new Date()),
          statics: Date.parse('1970-01-02') === DAY && Date.UTC(1970, 0, 2) === DAY,
          invalid: Number.isNaN(new Date(undefined as never).getTime()),
        },
      };
    });
    expect(Object.keys(facts).filter((fact) => !facts[fact])).toEqual([]);
    expect(made).toStrictEqual(new Date(7));
    expect(made.constructor).toBe(Date);
  });
});

it('seeds Math.random by the seed and the run', async () => {
  const draws = async (seed: number) =>
    (await resultsOf(() => [Math.random(), Math.random()], { seed, runs: 50 })).flat();
  const first = await draws(1);
  expect(await draws(1)).toEqual(first);
  expect(new Set([...first, ...(await draws(2))]).size).toBe(200);
  expect(new Set(first.map((draw) => Math.floor(draw * 4)))).toEqual(new Set([0, 1, 2, 3]));
});

describe('the platform', () => {
  const PLACES: [object, ...string[]][] = [
    [
      globalThis,
      'setTimeout',
      'setInterval',
      'setImmediate',
      'clearTimeout',
      'clearInterval',
      'clearImmediate',
    ],
    [globalThis, 'Date', 'queueMicrotask'],
    [timers, 'setTimeout', 'setInterval', 'setImmediate', 'clearTimeout', 'clearInterval', 'clearImmediate'],
    [scheduler, 'wait', 'yield'],
    [process, 'nextTick', 'hrtime'],
    [AbortSignal, 'timeout'],
    [Math, 'random'],
  ];
  const snapshot = () => [
    ...[
      ...PLACES,
      [Date, 'now'],
      [Date.prototype, 'constructor'],
      [performance, 'now'],
      [process.hrtime, 'bigint'],
    ].flatMap(([target, ...keys]: any[]) =>
      keys.map((key) => [key, target[key], Object.getOwnPropertyDescriptor(target, key)]),
    ),
    [wait, turn, ticks, importedTimeout, importedClear],
    ['unhandledRejection', 'uncaughtException'].map((event) => process.rawListeners(event)),
  ];

  async function checkEachEnding() {
    const before = snapshot();
    const hour = () =>
      Promise.all([timed(() => delay(HOUR)), timed(() => wait(HOUR)), timed(() => sleep(HOUR))]);
    expect(await firstResultOf(hour)).toEqual([HOUR, HOUR, HOUR]);
    expect(snapshot()).toEqual(before);
    for (const scenario of [
      throws('thrown'),
      () => new Promise(() => {}),
      () => void Promise.reject('lost'),
    ]) {
      expect((await failureOf(scenario)).code).toBe('ERR_EXPLORE');
      expect(snapshot()).toEqual(before);
    }
  }

  it('is restored after a pass, a throw, a deadlock and an unhandled rejection', checkEachEnding);

  it.each(families)(
    'is restored under the fake timers of %s, whose time and timers are unchanged',
    async (family) => {
      // vitest puts its own `process.nextTick` back a tick after it has reported a test's start.
      await flush();
      await withClock(family, async () => {
        const [fired, start] = [vi.fn(), Date.now()];
        setTimeout(fired, 10);
        await checkEachEnding();
        expect([fired.mock.calls.length, Date.now() - start]).toEqual([0, 0]);
        tick(10);
        expect(fired).toHaveBeenCalledOnce();
      });
    },
  );

  it('is real again after a run, even through a function that was captured during the run', async () => {
    const kept = await firstResultOf(() => ({ setTimeout, wait, Date, now: Date.now, queueMicrotask }));
    const before = Date.now();
    await Promise.all([
      new Promise((resolve) => kept.setTimeout(resolve, 1)),
      kept.wait(1),
      new Promise(kept.queueMicrotask),
    ]);
    expect(Math.min(kept.now(), new kept.Date().getTime())).toBeGreaterThanOrEqual(before);
  });
});
