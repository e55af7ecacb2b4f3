import assert from 'node:assert/strict';
import { Channel, Mutex, select, sleep } from 'millrace';
import { exploreAll, type Scenario, type ScenarioContext } from 'millrace/testing';
import { describe, expect, it } from 'vitest';
import { range } from '../support/async.js';
import { everyOutcomeOf, failureOf, rejectionOf, unusualRows, yields } from '../support/explore.js';

/**
 * A scenario with one task for each of `lengths`, which yields that many times. It returns the order of the
 * steps.
 */
const tasksOf =
  (...lengths: number[]) =>
  async (t: ScenarioContext) => {
    let order = '';
    await Promise.all(
      lengths.map(async (length, id) => {
        for (const _ of range(length)) await t.yield().then(() => (order += id));
      }),
    );
    return order;
  };

const increments = (tasks: number, locked: boolean) => async (t: ScenarioContext) => {
  const mutex = new Mutex();
  let count = 0;
  async function increment() {
    const read = count;
    await t.yield();
    count = read + 1;
  }
  await Promise.all(
    range(tasks).map((id) =>
      yields(t, locked ? 1 : 3 * id).then(() => (locked ? mutex.run(increment) : increment())),
    ),
  );
  assert(count === tasks, 'an update was lost');
};

describe('the number of schedules', () => {
  it.each([
    [[], 1],
    [[5], 1],
    [[1, 1], 2],
    [[3, 3], 20],
    [[1, 6], 7],
    [[2, 2, 2], 90],
    [[1, 1, 1, 1, 1], 120],
  ])('for tasks of %j yields is %i, each with a different order', async (lengths, schedules) => {
    const orders: string[] = [];
    expect(await exploreAll(async (t) => orders.push(await tasksOf(...lengths)(t)))).toEqual({ schedules });
    expect([orders.length, new Set(orders).size]).toEqual([schedules, schedules]);
  });

  it.each<[string, number, Scenario]>([
    ['choices', 6, (t) => [t.choose(1, 2), t.choose(1, 2, 3), t.choose(1)]],
    ['a choice that depends on another', 4, (t) => t.choose(false, true) && t.choose(1, 2, 3)],
    ['a choice beside two tasks', 12, (t) => (t.choose(1, 2), tasksOf(2, 2)(t))],
    ['a signal over three yields', 4, (t) => (t.signal(), yields(t, 3))],
    ['two calls to a fake', 6, (t) => Promise.all(range(2).map((id) => t.fake(new Set()).add(id)))],
    [
      'two sequential calls that may fail',
      9,
      async (t) => {
        for (const id of range(2))
          await t
            .fake(new Set(), { failure: 'down' })
            .add(id)
            .catch(() => {});
      },
    ],
    ['two increments under a mutex', 32, increments(2, true)],
  ])('for %s is %i', async (_, schedules, scenario) =>
    expect(await exploreAll(scenario)).toEqual({ schedules }),
  );
});

it('takes each ready case of a select', async () => {
  const keys = await everyOutcomeOf(async () => {
    const [a, b, c] = range(3).map(() => new Channel({ capacity: 1 }).onSend(0));
    return (await select({ a: a!, b: b!, c: c!, idle: new Channel() })).key;
  });
  expect(keys).toEqual(['a', 'b', 'c']);
});

describe('ERR_INCOMPLETE', () => {
  it('is thrown after maxRuns runs, and only when there are more schedules', async () => {
    expect(await exploreAll(tasksOf(3, 3), { maxRuns: 20 })).toEqual({ schedules: 20 });
    expect(await exploreAll(() => {}, { maxRuns: 1 })).toEqual({ schedules: 1 });
    for (const maxRuns of [1, 19]) {
      let runs = 0;
      const error = await rejectionOf(exploreAll((t) => (runs++, tasksOf(3, 3)(t)), { maxRuns }));
      expect([error.code, runs]).toEqual(['ERR_INCOMPLETE', maxRuns]);
      expect(error.message).toMatch(new RegExp(`tried ${maxRuns} schedules?, .*more than maxRuns allows`));
    }
  });

  it('says when a polling loop makes the schedules endless', async () => {
    const error = await rejectionOf(
      exploreAll(async (t) => {
        let done = false;
        void t.yield().then(() => (done = true));
        while (!done) await t.yield();
      }),
    );
    expect(error).toMatchObject({
      code: 'ERR_INCOMPLETE',
      message: expect.stringContaining('They have no end'),
    });
  });

  it('is thrown for an interval that runs beside a yield', async () => {
    const ticking = (t: ScenarioContext) => (setInterval(() => {}, 10), t.yield());
    expect((await rejectionOf(exploreAll(ticking, { maxRuns: 300 }))).code).toBe('ERR_INCOMPLETE');
  });

  it('is not thrown when a failure is found close to the real order', async () => {
    const large = (t: ScenarioContext) => (t.choose(false, true) ? assert.fail('chosen') : tasksOf(9, 9)(t));
    expect((await rejectionOf(exploreAll(large, { maxRuns: 100 }))).cause.message).toBe('chosen');
  });
});

describe('a failure', () => {
  it('is found when only one schedule has it', async () => {
    const error = await rejectionOf(
      exploreAll(async (t) => assert((await tasksOf(2, 2, 2)(t)) !== '210120', 'found')),
    );
    expect(error.cause.message).toBe('found');
  });

  it.each<[string, Scenario]>([
    ['an order', increments(2, false)],
    ['a choice', (t) => assert(t.choose(1, 2, 3) < 3, 'three')],
    ['an abort', (t) => sleep(5, { signal: t.signal() })],
    ['a chance', (t) => t.choose(false, true) && assert.fail(`${Math.random()}`)],
  ])('of %s is shrunk, and explore replays it', async (_, scenario) => {
    const error = await rejectionOf(exploreAll(scenario));
    const { seed, path } = error;
    expect([error.code, unusualRows(error).length]).toEqual(['ERR_EXPLORE', 1]);
    expect(error.message).toMatch(/^exploreAll found a schedule that fails/);
    expect(error.message).toContain(`Replay it with explore(scenario, { seed: ${seed}, path: "${path}" })`);
    const again = await failureOf(scenario, { seed, path });
    expect(again.message.split('\n').slice(1, -1)).toEqual(error.message.split('\n').slice(1, -1));
    expect(again.cause.message).toBe(error.cause.message);
  });

  it('can be the step limit', async () => {
    expect((await rejectionOf(exploreAll(tasksOf(50), { maxSteps: 10 }))).cause.code).toBe('ERR_STEP_LIMIT');
  });
});

it.each<[string, (t: ScenarioContext, first: boolean) => unknown]>([
  ['takes no step after its first run', (t, first) => first && tasksOf(2, 2)(t)],
  ['has an extra task after its first run', (t, first) => (first ? tasksOf(1, 1) : tasksOf(1, 1, 1))(t)],
  ['has fewer options after its first run', (t, first) => (first ? t.choose(1, 2, 3) : t.choose(1, 2))],
])('refuses a scenario that %s', async (_, scenario) => {
  let runs = 0;
  expect(await rejectionOf(exploreAll((t) => scenario(t, runs++ === 0)))).toMatchObject({
    code: 'ERR_EXPLORE',
    message: expect.stringContaining('cannot list the schedules, since the scenario behaved differently'),
  });
});

it('refuses bad arguments, and a call inside a scenario', async () => {
  await expect(exploreAll(1 as never)).rejects.toThrow(/^scenario must be a function/);
  await expect(exploreAll(() => {}, 1 as never)).rejects.toThrow(/^options must be an object/);
  for (const name of ['maxRuns', 'maxSteps']) {
    for (const value of [0, 1.5, '1', null])
      await expect(exploreAll(() => {}, { [name]: value })).rejects.toThrow(new RegExp(`^${name} must be`));
  }
  expect((await failureOf(() => exploreAll(() => {}))).cause.message).toBe(
    'exploreAll cannot be called inside a scenario',
  );
});
