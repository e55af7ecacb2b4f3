import assert from 'node:assert/strict';
import { setImmediate as realTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { actor, Mutex, sleep, TimeoutError } from 'millrace';
import {
  checkLinearizable,
  explore,
  exploreAll,
  type Scenario,
  type ScenarioContext,
} from 'millrace/testing';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { gate, listenersOn, range, throws } from '../support/async.js';
import {
  delay,
  everyOutcomeOf,
  failureOf,
  firstResultOf,
  rejectionOf,
  replayedFailureOf,
  resultsOf,
  unusualRows,
  yields,
} from '../support/explore.js';

describe('always', () => {
  it('fails the run at the step that breaks the invariant, even if a later step restores it', async () => {
    const error = await replayedFailureOf(async (t) => {
      let step = 0;
      t.always(() => assert(step !== 2, 'broken'));
      while (step < 5) await t.yield().then(() => step++);
    });
    expect([error.cause.message, error.timeline.match(/resumes/g).length]).toEqual(['broken', 2]);
  });

  it('checks the last step too', async () => {
    const { cause } = await failureOf(async (t) => {
      let isDone = false;
      t.always(() => assert(!isDone, 'done'));
      await t.yield();
      isDone = true;
    });
    expect(cause.message).toBe('done');
  });

  it('adds no schedule by reading the clock', async () => {
    const scenario: Scenario = (t) => {
      t.always(() => void Date.now());
      return yields(t, 3);
    };
    expect(await exploreAll(scenario)).toEqual({ schedules: 1 });
  });
});

describe('sometimes', () => {
  const scenario: Scenario = (t) => {
    const size = t.choose(1, 2, 3);
    for (const _ of range(2)) t.sometimes('large', size > 1);
    t.sometimes('large', false);
    t.sometimes('huge', size > 3);
  };

  it.each([explore, exploreAll])('rejects with the labels that no run reached (%#)', async (search) => {
    const error = await rejectionOf(search(scenario));
    expect(error).toMatchObject({
      code: 'ERR_NOT_REACHED',
      message: expect.stringContaining('reached "huge".'),
    });
  });

  it('counts each run once for onSummary', async () => {
    const onSummary = vi.fn();
    await rejectionOf(exploreAll(scenario, { onSummary }));
    expect(onSummary.mock.calls).toEqual([[{ runs: 3, reached: { large: 2, huge: 0 } }]]);
  });

  it('is not checked by a replay', () => explore(scenario, { seed: 1, path: '0' }));
});

describe('chance', () => {
  it('is true with about the given probability, from the first run on', async () => {
    const counts = await resultsOf((t) => range(1000).filter(() => t.chance(0.2)).length, { runs: 10 });
    for (const count of counts) expect(Math.abs(count - 200)).toBeLessThan(60);
  });

  it('goes both ways under exploreAll, unless it is certain', async () => {
    expect(await everyOutcomeOf((t) => [0, 0.001, 1].map(t.chance))).toEqual([
      'false,false,true',
      'false,true,true',
    ]);
  });

  it('shrinks towards false', async () => {
    const error = await replayedFailureOf((t) => assert(!range(20).map(() => t.chance(0.5))[7]));
    expect(unusualRows(error)).toEqual(['t.chance(0.5) gives true']);
  });
});

describe('defer', () => {
  it.each([false, true])(
    'runs after each run, in reverse, with real I/O, if the run fails: %s',
    async (fails) => {
      let log = '';
      const scenario: Scenario = (t) => {
        log += '(';
        t.defer(() => (log += ')'));
        t.defer(() => realTurn().then(() => (log += '-')));
        return fails ? gate().promise : undefined;
      };
      await explore(scenario, { runs: 2 }).catch(() => {});
      expect(log).toBe('(-)(-)');
    },
  );

  it("fails a run that had passed, and does not replace a run's own failure", async () => {
    expect((await failureOf((t) => t.defer(throws('cleanup')))).cause).toBe('cleanup');
    const failing: Scenario = (t) => {
      t.defer(throws('cleanup'));
      throw 'own';
    };
    expect((await failureOf(failing)).cause).toBe('own');
  });
});

it('fakes a function, and shows named calls with their results', async () => {
  const { timeline } = await failureOf(async (t) => {
    const double = t.fake((n: number) => n * 2, { name: 'double' });
    const db = t.fake({ get: (id: number) => ({ id, tags: ['new'] }) }, { name: 'db' });
    throw await db.get(await double.call(undefined, 2));
  });
  expect(timeline).toMatch(/double\(2\) returns 4[^]*db\.get\(4\) returns \{ id: 4, tags: \["new"\] \}/);
});

describe('the limits of a search', () => {
  it('goes past 200 runs for a duration, and then resolves with undefined', async () => {
    const onSummary = vi.fn();
    const controller = new AbortController();
    let runs = 0;
    const endless = explore(() => ++runs === 300 && controller.abort('enough'), {
      duration: 60_000,
      signal: controller.signal,
    });
    expect(await rejectionOf(endless)).toBe('enough');
    await expect(explore(() => {}, { duration: 0, onSummary })).resolves.toBeUndefined();
    await explore(() => {}, { duration: 60_000, runs: 3, onSummary });
    expect(onSummary.mock.calls.map(([summary]) => summary.runs)).toEqual([1, 3]);
  });

  describe.each<[string, (scenario: Scenario, options: object) => Promise<unknown>]>([
    ['explore', (scenario, options) => explore(scenario, { runs: Infinity, ...options })],
    [
      'exploreAll',
      (scenario, options) =>
        exploreAll((t) => Promise.all([scenario(t), ...range(9).map(() => yields(t, 9))]), options),
    ],
    [
      'checkLinearizable',
      (scenario, options) =>
        checkLinearizable(
          { system: (t) => ({ call: () => void scenario(t) }), operations: { call: [] } },
          { runs: 1e9, ...options },
        ),
    ],
  ])('%s', (_, search) => {
    it('makes no run if its signal has aborted', async () => {
      const scenario = vi.fn();
      expect(await rejectionOf(search(scenario, { signal: AbortSignal.abort('early') }))).toBe('early');
      expect(scenario).not.toHaveBeenCalled();
    });

    it("rejects with its signal's reason, and stops listening", async () => {
      const controller = new AbortController();
      expect(await rejectionOf(search(() => controller.abort('late'), { signal: controller.signal }))).toBe(
        'late',
      );
      expect(listenersOn(controller.signal)).toBe(0);
    });

    it('rejects at its timeout, with the platform restored', async () => {
      const realDate = Date;
      expect(await rejectionOf(search(() => {}, { timeout: 20 }))).toBeInstanceOf(TimeoutError);
      expect(Date).toBe(realDate);
    });
  });

  it('skips a run that fc.pre refuses, and skips the input if every run is refused', async () => {
    await explore((t) => fc.pre(t.choose(false, true)), { seed: 1 });
    const error = await rejectionOf(explore(() => fc.pre(false), { runs: 3 }));
    expect(fc.PreconditionFailure.isFailure(error)).toBe(true);
  });
});

describe('replies in one tick', () => {
  /**
   * Each task reads the total before a plain await and writes it afterwards. That is safe only if the tasks
   * resume in separate ticks.
   */
  const addTwice: Scenario = async (t) => {
    let total = 0;
    const add = async () => {
      await t.yield();
      total += await Promise.resolve(1);
    };
    await Promise.all([add(), add()]);
    assert(total === 2, 'lost');
  };

  it.each(range(5))('are tried by explore, on seed %i', async (seed) => {
    const error = await replayedFailureOf(addTwice, { seed });
    expect(unusualRows(error)).toEqual(['t.yield() resumes, in the same tick']);
  });

  it('are tried by exploreAll only on request, and explore replays its failure', async () => {
    expect(await exploreAll(addTwice)).toEqual({ schedules: 2 });
    const { seed, path } = await rejectionOf(exploreAll(addTwice, { sameTick: true }));
    expect((await failureOf(addTwice, { seed, path, runs: 1 })).cause.message).toBe('lost');
  });

  it('split each order of three replies into ticks in four ways', async () => {
    const three: Scenario = (t) => Promise.all(range(3).map(t.yield));
    expect(await exploreAll(three, { sameTick: true })).toEqual({ schedules: 6 * 4 });
  });
});

describe('a correct polling loop passes', () => {
  it.each<[string, (t: ScenarioContext, mutex: Mutex) => unknown]>([
    ['a free lock', (_, mutex) => mutex.run(() => {})],
    ['an actor', () => actor({ ping() {} }).ping()],
    ['a yield', (t) => t.yield()],
    ['an immediate', () => new Promise((resolve) => setImmediate(resolve))],
    ['a sleep', () => sleep(1)],
  ])('around %s', (_, pause) =>
    explore(
      async (t) => {
        const mutex = new Mutex();
        let isReady = false;
        void yields(t, 30).then(() => (isReady = true));
        while (!isReady) await pause(t, mutex);
      },
      { seed: 1, runs: 25, maxSteps: 20_000 },
    ),
  );
});

it.each(range(5))(
  "finds a reply that comes just before one of the scenario's timers, on seed %i",
  async (seed) => {
    const { cause } = await replayedFailureOf(
      async (t) => {
        const expires = Date.now() + 45_000;
        const expiry = delay(45_000);
        await yields(t, 2);
        const left = expires - Date.now();
        assert(left <= 0 || left > 5, 'just inside');
        await expiry;
      },
      { seed },
    );
    expect(cause.message).toBe('just inside');
  },
);

describe('a saved failure', () => {
  it('falls back to a search once an edit has moved the bug', async () => {
    const race =
      (edited: boolean): Scenario =>
      async (t) => {
        if (edited) await yields(t, 7);
        assert(
          (await Promise.race(range(2).map((id) => yields(t, 1 + 3 * id).then(() => id)))) === 0,
          'raced',
        );
      };
    const { seed, path } = await failureOf(race(false));
    const error = await failureOf(race(true), { seed, path });
    expect([error.cause.message, error.seed, error.path === path]).toEqual(['raced', seed, false]);
  });

  it('replays with the date on which it was found', async () => {
    onTestFinished(() => void vi.useRealTimers());
    const scenario = vi.fn(() => assert(new Date().getUTCDate() !== 29, 'leap day'));
    vi.useFakeTimers({ now: Date.UTC(2028, 1, 29) });
    const { seed, path } = await failureOf(scenario);
    vi.setSystemTime(Date.UTC(2028, 2, 5));
    scenario.mockClear();
    expect((await failureOf(scenario, { seed, path })).cause.message).toBe('leap day');
    expect(scenario).toHaveBeenCalledTimes(2);
  });
});

describe('the report', () => {
  it.each<[string, () => unknown]>([
    ['a deadlock', () => gate().promise],
    ['another error', () => assert.fail('left over')],
  ])('keeps the first failure when its leftover state causes %s', async (_, aftermath) => {
    let hasFailed = false;
    const error = await failureOf((t) => {
      if (hasFailed) return aftermath();
      hasFailed = t.choose(false, true);
      return assert(!hasFailed, 'the real failure');
    });
    expect(error.cause.message).toBe('the real failure');
    expect(error.message).toContain('It behaved differently');
  });

  it('names the tasks and processes that are stuck, and not those that ended or crashed', async () => {
    const { cause } = await failureOf((t) => {
      t.process('crashed', () => t.spawn('its task', () => gate().promise)).crash();
      t.process('server', () => gate().promise);
      return Promise.all([t.spawn('done', t.yield), t.spawn('client', () => gate().promise)]);
    });
    expect(cause.message).toMatch(/\nNot ended: server, client$/);
  });

  it('summarises a long run, under the names of its processes and actors', async () => {
    const error = await replayedFailureOf(async (t) => {
      const store = actor({ save: () => t.yield() }, { name: 'store' });
      const worker = t.process('worker', () => yields(t, 1000));
      await Promise.all(range(90).map(() => yields(t, 3)));
      t.log('warmed up');
      await yields(t, 50);
      t.choose('only');
      await yields(t, 50);
      worker.crash();
      await yields(t, 300);
      await store.save();
      throw 'the end';
    });
    expect(error.message).toMatch(
      /main +worker +store[^]*warmed up[^]*t\.choose gives "only"[^]*worker crashes[^]*ask on "store"/,
    );
    expect(error.message.split('\n').length).toBeLessThan(30);
    expect(error.timeline.split('\n').length).toBeGreaterThan(700);
    expect(error.timeline).not.toMatch(/task \d|…/);
    expect(Object.keys(error)).not.toContain('timeline');
  });
});

it.each<[string, (t: any) => unknown]>([
  ['probability must be a number from 0 to 1', (t) => t.chance(5)],
  ['name must be a string', (t) => t.process(() => {})],
  ['task must be a function', (t) => t.process('a')],
  ['mayCrash must be true or false', (t) => t.process('a', () => {}, { mayCrash: 0.5 })],
  ['check must be a function', (t) => t.always(true)],
  ['the result of check must be synchronous', (t) => t.always(async () => {})],
  ['label must be a string', (t) => t.sometimes(true)],
  ['condition must be true or false', (t) => t.sometimes('a', () => false)],
  ['text must be a string', (t) => t.log({})],
  ['cleanup must be a function', (t) => t.defer()],
  ['name must be a string', (t) => t.fake({}, { name: 1 })],
])('refuses a bad argument: %s', async (message, scenario) => {
  expect((await failureOf(scenario)).cause.message).toContain(message);
});

it.each(['duration', 'onSummary', 'signal', 'timeout'])('refuses a bad %s', (name) =>
  expect(explore(() => {}, { [name]: 'bad' })).rejects.toThrow(new RegExp(`^${name} must be`)),
);

it('gives each run a fresh set of invariants', async () => {
  let checks = 0;
  await firstResultOf((t) => t.always(() => checks++));
  await firstResultOf((t) => t.yield());
  expect(checks).toBe(1);
});

it('fails a run whose invariant returns false', async () => {
  const scenario: Scenario = async (t) => {
    t.always(() => false);
    await t.yield();
  };
  await expect(explore(scenario)).rejects.toThrow('t.always returned false');
});

describe.each([explore, exploreAll])('an onSummary that fails', (search) => {
  const onSummary = () => Promise.reject(new Error('too few runs'));

  it('fails a search that passed', () =>
    expect(search(() => {}, { onSummary })).rejects.toThrow('too few runs'));

  it('does not hide a failure that was found', () =>
    expect(search(() => assert.fail('a real bug'), { onSummary })).rejects.toThrow('a real bug'));
});

it("drops a timer that a crashed process's abort listener had set", () =>
  exploreAll(async (t) => {
    let hasCrashed = false;
    const process = t.process('server', async () => {
      t.signal().addEventListener('abort', () => setTimeout(() => assert(!hasCrashed), 50));
      await sleep(Infinity);
    });
    await sleep(10);
    process.crash();
    hasCrashed = true;
    await sleep(100);
  }));
