import assert from 'node:assert/strict';
import { Channel, Mutex, sleep } from 'millrace';
import type { ScenarioContext } from 'millrace/testing';
import { describe, expect, it } from 'vitest';
import { FALSY, range, throws } from '../support/async.js';
import {
  everyOutcomeOf,
  failureOf,
  firstResultOf,
  outcomesOf,
  replayedFailureOf,
  unusualRows,
  yields,
} from '../support/explore.js';

const SEEDS = range(5, 1);

describe('choose', () => {
  it('gives the first option in the first run, and every option in some run', async () => {
    const pair = ({ choose }: ScenarioContext) => choose('a', 'b', 'c') + choose('x', 'y');
    expect(await firstResultOf(pair)).toBe('ax');
    expect(await outcomesOf(pair)).toEqual(new Set(['ax', 'ay', 'bx', 'by', 'cx', 'cy']));
    expect(await everyOutcomeOf((t) => t.choose<unknown>(undefined, ...FALSY))).toEqual(
      FALSY.map(String).sort(),
    );
  });

  it.each(SEEDS)('shrinks towards the first option, and replays, on seed %i', async (seed) => {
    const error = await replayedFailureOf(
      async (t) => {
        const picks: number[] = [];
        for (const _ of range(4)) picks.push(await t.yield().then(() => t.choose(0, ...range(9, 1))));
        if (picks[2]! >= 5) throw picks;
      },
      { seed },
    );
    expect([error.cause, unusualRows(error)]).toEqual([[0, 0, 5, 0], ['t.choose gives 5']]);
  });

  it.each(SEEDS)('shrinks to the first failing option among many, on seed %i', async (seed) => {
    const error = await failureOf(
      (t) => {
        const size = t.choose(0, ...range(999, 1));
        if (size >= 137) throw size;
      },
      { seed },
    );
    expect(error.cause).toBe(137);
  });
});

describe('signal', () => {
  it('aborts at any later step, or never', async () => {
    const scenario = async (t: ScenarioContext) => {
      const signal = t.signal();
      assert(!signal.aborted);
      for (const step of range(3))
        if (await t.yield().then(() => signal.aborted)) return `${step} ${signal.reason.name}`;
      return 'never';
    };
    const all = ['0 AbortError', '1 AbortError', '2 AbortError', 'never'];
    expect([await firstResultOf(scenario), await everyOutcomeOf(scenario)]).toEqual(['never', all]);
    expect(await outcomesOf(scenario)).toEqual(new Set(all));
  });

  it('aborts independently of other signals', async () => {
    const states = await everyOutcomeOf(async (t) => {
      const signals = [t.signal(), t.signal()];
      await t.yield();
      return signals.map(({ aborted }) => Number(aborted));
    });
    expect(states).toEqual(['0,0', '0,1', '1,0', '1,1']);
  });

  it('can interrupt a sleep', async () => {
    const ends = await everyOutcomeOf((t) =>
      sleep(1000, { signal: t.signal() }).then(
        () => 'slept',
        ({ name }) => name,
      ),
    );
    expect(ends).toEqual(['AbortError', 'slept']);
  });

  it('does not prevent a deadlock, since the signal may never abort', async () => {
    const { cause } = await failureOf((t) => new Channel().receive({ signal: t.signal() }).catch(() => {}));
    expect(cause.name).toBe('DeadlockError');
  });

  it.each(SEEDS)('shrinks to the one abort that matters, and replays, on seed %i', async (seed) => {
    const error = await replayedFailureOf(
      async (t) => {
        const [mutex, signal] = [new Mutex(), t.signal()];
        range(3).forEach(t.signal);
        async function work() {
          await yields(t, 3);
          if (signal.aborted) return;
          const permit = await mutex.acquire();
          await t.yield();
          if (!signal.aborted) permit.release();
        }
        await Promise.all([work(), yields(t, 5)]);
        assert(mutex.tryAcquire(), 'the lock was kept');
      },
      { seed },
    );
    expect([error.cause.message, unusualRows(error)]).toEqual(['the lock was kept', ['t.signal() aborts']]);
  });
});

describe('spawn', () => {
  it('calls its task at once, and gives its result or its error as a promise', async () => {
    const results = await firstResultOf(async ({ spawn }) => {
      let called = false;
      const tasks = [
        spawn('a', () => (called = true)),
        spawn('b', async () => 2),
        spawn('c', throws('thrown')),
      ];
      return [called, ...(await Promise.all(tasks.map((task) => task.catch((error) => error))))];
    });
    expect(results).toEqual([true, true, 2, 'thrown']);
  });

  it('fails the run when a task that nobody awaits throws', async () => {
    const error = await replayedFailureOf(async (t) => {
      void t.spawn('lost', () => t.yield().then(throws('thrown')));
      await sleep(10);
    });
    expect(error.cause).toBe('thrown');
  });

  it.each(SEEDS)('changes no schedule, and its race shrinks and replays, on seed %i', async (seed) => {
    const race = (named: boolean) => async (t: ScenarioContext) => {
      const order: string[] = [];
      const start = (name: string, count: number) => {
        const task = () => yields(t, count).then(() => order.push(name));
        return named ? t.spawn(name, task) : task();
      };
      await Promise.all([start('quick', 1), start('slow', 4)]);
      assert(order[0] === 'quick');
    };
    const error = await replayedFailureOf(race(true), { seed });
    expect(unusualRows(error)).toEqual(['t.yield() resumes']);
    expect(error.path).toBe((await failureOf(race(false), { seed })).path);
  });
});

describe('fake', () => {
  it('makes methods async, and leaves other properties as they are', async () => {
    class Store {
      #count = 0;
      label = 'old';
      get count() {
        return this.#count;
      }
      add(by: number) {
        return (this.#count += by);
      }
      async fail() {
        throw 'own';
      }
    }
    const seen = await firstResultOf(async (t) => {
      const target = new Store();
      const store = await Promise.resolve(t.fake(target));
      const adding = store.add(2);
      const before = store.count;
      store.label = 'new';
      return [
        before,
        await adding,
        store.count,
        target.label,
        'add' in store,
        await store.fail().catch(String),
      ];
    });
    expect(seen).toEqual([0, 2, 2, 'new', true, 'own']);
  });

  it('takes a Map and a frozen object', async () => {
    const seen = await firstResultOf(async (t) => {
      const map = t.fake(new Map([['a', 1]]));
      return [await map.get('a'), map.size, [...map], await t.fake(Object.freeze({ one: () => 1 })).one()];
    });
    expect(seen).toEqual([1, 1, [['a', 1]], 1]);
  });

  it("has its target's keys, so it can be spread", async () => {
    const seen = await firstResultOf(async (t) => {
      const api = { ...t.fake(Object.freeze({ version: 2, one: () => 1 })) };
      return [Object.keys(api), api.version, await api.one().then(String)];
    });
    expect(seen).toEqual([['version', 'one'], 2, '1']);
  });

  it('lets calls take effect in any order, and return in any order', async () => {
    const orders = await everyOutcomeOf(async (t) => {
      const [effects, returns] = [[] as string[], [] as string[]];
      const remote = t.fake(effects);
      await Promise.all(['a', 'b'].map((id) => remote.push(id).then(() => returns.push(id))));
      return `${effects.join('')} ${returns.join('')}`;
    });
    expect(orders).toEqual(['ab ab', 'ab ba', 'ba ab', 'ba ba']);
  });

  it.each([new Error('down'), null, 0])(
    'may throw the failure %s before its effect or after it',
    async (failure) => {
      const scenario = async (t: ScenarioContext) => {
        const set = new Set();
        const end = await t
          .fake(set, { failure })
          .add(1)
          .then(
            () => 'returns',
            (error) => (error === failure ? 'throws' : error),
          );
        return `${end} ${set.size}`;
      };
      expect(await firstResultOf(scenario)).toBe('returns 1');
      expect(await everyOutcomeOf(scenario)).toEqual(['returns 1', 'throws 0', 'throws 1']);
    },
  );

  it.each(SEEDS)('shrinks to the one failure that matters, and replays, on seed %i', async (seed) => {
    const error = await replayedFailureOf(
      async (t) => {
        const charges: number[] = [];
        const bank = t.fake({ charge: (id: number) => charges.push(id) }, { failure: new Error('reset') });
        for (const id of range(4))
          await bank
            .charge(id)
            .catch(() => bank.charge(id))
            .catch(() => {});
        assert(charges.filter((id) => id === 2).length < 2, 'charged twice');
      },
      { seed },
    );
    expect(unusualRows(error)).toEqual(['fake.charge(2) fails after it takes effect']);
  });
});

it.each<[string, (t: any) => unknown]>([
  ['t.choose must be given at least one option, got none', (t) => t.choose()],
  ['name must be a string', (t) => t.spawn(() => {})],
  ['task must be a function', (t) => t.spawn('a', Promise.resolve())],
  ['target must be an object', (t) => t.fake(null)],
  ['options must be an object', (t) => t.fake({}, 1)],
])('refuses a bad argument: %s', async (message, scenario) => {
  const { cause } = await failureOf(scenario);
  expect(cause).toBeInstanceOf(TypeError);
  expect(cause.message).toContain(message);
});

it('refuses a context whose run has ended', async () => {
  const [t, map] = await firstResultOf((context) => [context, context.fake(new Map())]);
  for (const use of [t.yield, t.signal, () => t.choose(1, 2), () => map.get(1)]) {
    await expect((async () => use())()).rejects.toThrow('was called after its run had ended');
    expect((await failureOf(() => use())).cause.message).toContain('Build every object inside the scenario');
  }
});

describe("a fake's async generator", () => {
  it('takes a round trip for each item, so a write can come between two items', async () => {
    const outcomes = await everyOutcomeOf(async (t) => {
      let value = 0;
      const db = t.fake({
        async *scan() {
          yield value;
          yield value;
        },
      });
      void t.yield().then(() => value++);
      const seen: number[] = [];
      for await (const item of db.scan()) seen.push(item);
      return seen;
    });
    expect(outcomes).toEqual(['0,0', '0,1', '1,1']);
  });

  it('is closed when its reader breaks, or a round trip fails', async () => {
    const outcomes = await everyOutcomeOf(async (t) => {
      let open = 0;
      async function* scan() {
        try {
          yield ++open;
        } finally {
          open--;
        }
      }
      try {
        for await (const item of t.fake({ scan }, { failure: 'down' }).scan()) if (item > 0) break;
        return `left ${open}`;
      } catch (error) {
        return `${String(error)} ${open}`;
      }
    });
    expect(outcomes).toEqual(['down 0', 'left 0']);
  });
});
