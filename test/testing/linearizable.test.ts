import fc from 'fast-check';
import { Channel, Mutex } from 'millrace';
import { checkLinearizable, type ScenarioContext } from 'millrace/testing';
import { describe, expect, it } from 'vitest';
import { range, throws } from '../support/async.js';
import { failureOf, rejectionOf } from '../support/explore.js';

const check = (spec, options = {}) => checkLinearizable(spec, { seed: 1, runs: 8, ...options });
const passes = (spec, options = {}) => expect(check(spec, options)).resolves.toBeUndefined();

/** What each task called and got, in a check that must fail. */
async function historyOf(spec, options = {}) {
  const { cause } = await rejectionOf(check(spec, { runs: 100, ...options }));
  expect(cause).toMatchObject({ code: 'ERR_NOT_LINEARIZABLE' });
  return (cause.message as string)
    .split('\n')
    .slice(1)
    .map((line) => line.replace(/^ {2}task \d: /, ''))
    .sort();
}

const counters = (locked: boolean) => ({
  system(t: ScenarioContext) {
    const [store, mutex] = [t.fake(new Map<number, number>()), new Mutex()];
    async function next(key: number) {
      const id = ((await store.get(key)) ?? 0) + 1;
      await store.set(key, id);
      return id;
    }
    return { next: (key: number) => (locked ? mutex.run(() => next(key)) : next(key)), ping() {} };
  },
  operations: { next: [fc.nat(1)], ping: [] },
});

function register() {
  let value = 0;
  return { read: () => value, write: (next: number) => void (value = next) };
}
const REGISTER = { read: [], write: [fc.constant(1)] };

it('passes an object that is correct', () => passes(counters(true)));

it.each(range(3, 1))('shrinks the calls of a race, and replays it, on seed %i', async (seed) => {
  const error = await rejectionOf(check(counters(false), { seed }));
  expect(error).toMatchObject({ code: 'ERR_EXPLORE', seed, cause: { code: 'ERR_NOT_LINEARIZABLE' } });
  expect(error.cause.message).toMatch(/results\n {2}task 1: (next\([01]\)) gives 1\n {2}task 2: \1 gives 1$/);
  expect(error.message).toMatch(/^checkLinearizable found[^]*task 1 {2}task 2 [^]*calls next\([01]\)/);
  const replay = { seed, path: error.path };
  expect((await rejectionOf(check(counters(false), replay))).message).toBe(error.message);
  await passes(counters(true), replay);
});

describe('a model', () => {
  const capped = () => {
    let value = 0;
    return { read: () => value, write: (next: number) => void (value = Math.min(next, 6)) };
  };

  it('finds a bug that needs no concurrency, which a check without a model misses', async () => {
    const spec = { system: capped, operations: { read: [], write: [fc.nat(50)] } };
    await passes(spec);
    expect(await historyOf({ ...spec, model: register }, { tasks: 1 })).toEqual([
      'write(7) gives undefined; read() gives 6',
    ]);
  });

  it('may be synchronous while the system is async, and may be built asynchronously', () =>
    passes({ system: async (t) => t.fake(register()), model: async () => register(), operations: REGISTER }));
});

describe('the order in real time', () => {
  it('must be kept by a call that began after another call had returned', async () => {
    // Each task makes one call, so the stale read would be accepted if it could be ordered before the write.
    const system = () => ({ read: () => 0, write() {} });
    expect(await historyOf({ system, model: register, operations: REGISTER }, { calls: 1 })).toEqual([
      'read() gives 0',
      'write(1) gives undefined',
    ]);
  });

  it('does not constrain calls that overlap', () =>
    passes({ system: (t) => t.fake(register()), model: register, operations: REGISTER }));
});

describe("a fake's failure", () => {
  const failure = new Error('reset');

  it('allows the call to have taken effect or not', () =>
    passes({ system: (t) => t.fake(register(), { failure }), model: register, operations: REGISTER }));

  it.each<[string, (cause: unknown) => unknown]>([
    ['a chain of causes', (cause) => new Error('a', { cause: new Error('b', { cause }) })],
    ['an AggregateError', (cause) => new AggregateError([cause])],
  ])('may be wrapped in %s', (_, wrap) => {
    const system = (t: ScenarioContext) => {
      const remote = t.fake(
        {
          n: 0,
          next() {
            return ++this.n;
          },
        },
        { failure },
      );
      return { next: () => remote.next().catch((cause) => Promise.reject(wrap(cause))) };
    };
    return passes({ system, operations: { next: [] } });
  });

  it('does not excuse a retry that takes effect twice', async () => {
    const counter = (count = 0) => ({ next: () => ++count });
    const system = (t: ScenarioContext) => {
      const remote = t.fake(counter(), { failure });
      return { next: () => remote.next().catch(() => remote.next()) };
    };
    expect(
      await historyOf({ system, model: () => counter(), operations: { next: [] } }, { tasks: 1 }),
    ).toEqual(['next() gives 2']);
  });

  it('does not excuse a write that is silently lost', async () => {
    const system = (t: ScenarioContext) => {
      const remote = t.fake(register(), { failure });
      return { read: remote.read, write: (value: number) => remote.write(value).catch(() => {}) };
    };
    expect(await historyOf({ system, operations: REGISTER }, { tasks: 1 })).toEqual([
      'write(1) gives undefined; read() gives 0',
    ]);
  });
});

describe('results', () => {
  const specOf = (actual: () => unknown, expected: () => unknown) => ({
    system: () => ({ get: actual }),
    model: () => ({ get: expected }),
    operations: { get: [] },
  });
  const coded = (message: string, code?: string) => throws(Object.assign(new Error(message), { code }));
  class Id {
    #n: number;
    constructor(n: number) {
      this.#n = n;
    }
    toJSON() {
      return this.#n;
    }
  }
  const cycle = () => {
    const node: any = {};
    return (node.self = node);
  };

  it.each<[string, () => unknown, () => unknown]>([
    ['keys in another order', () => ({ a: 1, b: [NaN] }), () => ({ b: [NaN], a: 1 })],
    ['members in another order', () => new Set([1, 2]), () => new Set([2, 1])],
    ['cycles', cycle, cycle],
    ['errors with one code', coded('a', 'E'), coded('b', 'E')],
  ])('are the same for %s', (_, actual, expected) => passes(specOf(actual, expected), { runs: 2 }));

  it.each<[string, () => unknown, () => unknown]>([
    ['a number and a string', () => 1, () => '1'],
    ['null and undefined', () => null, () => undefined],
    ['items in another order', () => [1, 2], () => [2, 1]],
    ['maps', () => new Map([[1, { a: 1 }]]), () => new Map([[1, { a: 2 }]])],
    ['dates', () => new Date(1), () => new Date(2)],
    ['bytes', () => new Uint8Array([1]).buffer, () => new Uint8Array([2]).buffer],
    [
      'views of bytes',
      () => new DataView(new Uint8Array([1]).buffer),
      () => new DataView(new Uint8Array([2]).buffer),
    ],
    ['private fields with a toJSON', () => new Id(1), () => new Id(2)],
    [
      'private fields beside a public one',
      () => Object.assign(new Id(1), { a: 0 }),
      () => Object.assign(new Id(2), { a: 0 }),
    ],
    ['headers', () => new Headers({ a: '1' }), () => new Headers({ a: '2' })],
    ['iterators', () => [1].values(), () => [2].values()],
    ['queries', () => new URLSearchParams('a=1'), () => new URLSearchParams('a=2')],
    ['errors with two messages', coded('a'), coded('b')],
    ['errors with two codes', coded('a', 'E'), coded('a', 'F')],
    ['a throw and a return', throws(1), () => 1],
  ])('differ for %s', async (_, actual, expected) => {
    expect(await historyOf(specOf(actual, expected))).toHaveLength(1);
  });

  it('are compared as they were when the call returned', () => {
    const list = (copy: boolean) => () => {
      const items: number[] = [];
      return { add: () => (items.push(0), copy ? [...items] : items) };
    };
    return passes({ system: list(false), model: list(true), operations: { add: [] } });
  });
});

it.each<[string, (n: number) => unknown, (argument: any) => unknown]>([
  ['an array', (n) => [n], (items) => items.splice(0)],
  ['a nested object', (n) => ({ inner: { n } }), ({ inner }) => [inner.n++, inner.seen, (inner.seen = true)]],
  ['a map', (n) => new Map([[0, [n]]]), (map) => [map.get(0).pop(), map.delete(0)]],
  ['a set', (n) => new Set([n]), (set) => set.add(set.size + 10).size],
  ['a date', (n) => new Date(n), (date) => date.setTime(date.getTime() + 1)],
  ['bytes', (n) => Uint8Array.of(n), (bytes) => bytes[0]++],
])('restores %s that a call has changed, for the next run', (_, make, change) =>
  passes({ system: () => ({ change }), operations: { change: [fc.nat(3).map(make)] } }, { runs: 2 }),
);

it('passes the objects from an arbitrary without copying them', async () => {
  const [key, seen] = [Object.freeze({ id: 1 }), new Set()];
  await passes(
    { system: () => ({ use: (one) => void seen.add(one) }), operations: { use: [fc.constant(key)] } },
    { runs: 2 },
  );
  expect([...seen].map((one) => one === key)).toEqual([true]);
});

it('reports a call that waits for ever as a deadlock', async () => {
  const { cause } = await rejectionOf(
    check({ system: () => new Channel({ name: 'jobs' }), operations: { receive: [] } }),
  );
  expect(cause).toMatchObject({
    name: 'DeadlockError',
    message: expect.stringContaining('receive on "jobs"'),
  });
});

it('respects the tasks and calls options, and disposes each system', async () => {
  const seen = { built: 0, disposed: 0, mostCalls: 0, mostAtOnce: 0 };
  const system = (t: ScenarioContext) => {
    let [calls, atOnce] = [0, 0];
    seen.built++;
    return {
      async call() {
        seen.mostCalls = Math.max(seen.mostCalls, ++calls);
        seen.mostAtOnce = Math.max(seen.mostAtOnce, ++atOnce);
        await t.yield();
        atOnce--;
      },
      [Symbol.dispose]: () => seen.disposed++,
    };
  };
  await passes({ system, operations: { call: [] } }, { tasks: 4, calls: 2, runs: 10 });
  expect(seen).toMatchObject({ disposed: seen.built, mostCalls: 8, mostAtOnce: 4 });
});

describe('a large check', () => {
  it('finds a race among few calls first, and replays it', async () => {
    const size = { tasks: 10, calls: 9 };
    const error = await rejectionOf(check(counters(false), size));
    expect(error.cause.message.split('\n')).toHaveLength(3);
    expect((await rejectionOf(check(counters(false), { ...size, path: error.path }))).message).toBe(
      error.message,
    );
  });

  /** A system that gives a wrong result once `most` calls overlap. */
  const crowded = (most: number) => ({
    system(t: ScenarioContext) {
      let inside = 0;
      return {
        async call() {
          const fine = ++inside < most;
          await t.yield();
          inside--;
          return fine;
        },
      };
    },
    model: () => ({ call: () => true }),
    operations: { call: [] },
  });

  it('grows to its full size, and replays a failure from there', async () => {
    const size = { tasks: 5, calls: 1 };
    const error = await rejectionOf(check(crowded(5), size));
    expect(error.cause.message.split('\n')).toHaveLength(6);
    expect((await rejectionOf(check(crowded(5), { ...size, path: error.path }))).message).toBe(error.message);
  });

  it('gives up on results that have too many orders', async () => {
    expect(await rejectionOf(check(crowded(11), { tasks: 13, calls: 1, runs: 3 }))).toMatchObject({
      code: 'ERR_INCOMPLETE',
      message: expect.stringContaining('Lower tasks or calls'),
    });
  }, 30_000);
});

describe('checkLinearizable refuses', () => {
  const good = { system: register, operations: REGISTER };

  it.each<[string, unknown]>([
    ['spec must be an object', null],
    ['system must be a function', { ...good, system: register() }],
    ['model must be a function', { ...good, model: register() }],
    ['operations must be an object', { system: register }],
    ['operations must name at least one method', { ...good, operations: { read: undefined } }],
    ['operations.write must be an array with an arbitrary', { ...good, operations: { write: fc.nat() } }],
    ['operations.write must be an array with an arbitrary', { ...good, operations: { write: [1] } }],
    ['the result of system must be an object', { ...good, system() {} }],
    ["the system's erase must be a method", { ...good, operations: { erase: [] } }],
    ["the model's write must be a method", { ...good, model: () => ({ read() {} }) }],
  ])('a bad spec: %s', async (message, spec) => {
    const error = await rejectionOf(check(spec));
    expect([error.name, error.message.slice(0, message.length)]).toEqual(['TypeError', message]);
  });

  it.each(['tasks', 'calls', 'runs', 'seed', 'path', 'maxSteps'])('a bad %s', async (name) => {
    for (const value of [0.5, 'x', null])
      await expect(check(good, { [name]: value })).rejects.toThrow(new RegExp(`^${name} must be`));
  });

  it.each(['tasks', 'calls', 'runs', 'seed', 'path', 'maxSteps'])('%s in the first argument', (name) =>
    expect(check({ ...good, [name]: 1 })).rejects.toThrow(`${name} must be in the second argument`),
  );

  it('a system whose every call throws', async () => {
    const error = await rejectionOf(
      check({ system: () => ({ get: throws('typo') }), operations: { get: [] } }),
    );
    expect(error).toMatchObject({
      name: 'TypeError',
      message: expect.stringMatching(/^every call/),
      cause: 'typo',
    });
  });

  it('results that cannot be compared, unless other results can be', async () => {
    const system = () => ({ ...register(), get: () => ({ reply: new Response('a') }) });
    await expect(check({ system, operations: { get: [], read: [] } })).rejects.toThrow(
      'no two results could be told apart: get gives an instance of Response',
    );
    await passes({ system, operations: { get: [], ...REGISTER } });
  });

  it('a path with no seed, and a call inside a scenario', async () => {
    await expect(check(good, { seed: undefined, path: '3/0/0' })).rejects.toThrow(/^seed must be given/);
    expect((await failureOf(() => check(good))).cause.message).toBe(
      'checkLinearizable cannot be called inside a scenario',
    );
  });

  it('a model that cannot be built, with its own error', async () => {
    expect(await rejectionOf(check({ ...good, model: throws('no model') }))).toBe('no model');
  });
});
