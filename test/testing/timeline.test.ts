import assert from 'node:assert/strict';
import { Channel, DeadlockError, every, Mutex, pipeline, ReadWriteLock, sleep } from 'millrace';
import type { ScenarioContext } from 'millrace/testing';
import { describe, expect, it } from 'vitest';
import { gate, range, throws } from '../support/async.js';
import { delay, failureOf, replayedFailureOf, unusualRows, yields } from '../support/explore.js';

const realSetTimeout = setTimeout;

/** The headings of a timeline, and each row as `heading: text`. */
function tableOf({ message }: Error) {
  const lines = message.split('\n');
  const top = lines.find((line) => line.includes('(* marks'))!;
  const rows = lines
    .filter((line) => line.includes('●'))
    .map(
      (line) => `${top.slice(line.indexOf('●')).split('  ')[0]}: ${line.replace(/^.*?\d+\. | at .*/g, '')}`,
    );
  return { headings: top.trim().split('  ').slice(0, -1), rows };
}

/** What a deadlock's message lists under each heading, without states, ages and call sites. */
function waitsOf({ message }: Error) {
  return message
    .split('\n')
    .slice(1)
    .filter((line) => !line.startsWith('    at '))
    .map((line) => line.trim().replace(/ \(.*\)|, for \d+ ms/g, ''));
}

describe('the columns', () => {
  it('are the spawned tasks and main, each with its own steps and their times', async () => {
    const error = await failureOf(async (t) => {
      const store = t.fake(new Map());
      await Promise.all([
        t.spawn('writer', () => store.set('k', 1)),
        t.spawn('a very long name', () => delay(20)),
      ]);
      await sleep(5);
      throw new Error('the end');
    });
    expect(tableOf(error)).toEqual({
      headings: ['main', 'writer', 'a very long'],
      rows: [
        'writer: fake.set("k", 1) arrives',
        'writer: fake.set("k", 1) returns an object',
        'a very long: [20 ms] a timer of 20 ms fires',
        expect.stringMatching(/^main: \[25 ms\] sleep\(5\)/),
      ],
    });
  });

  it('are numbered for tasks with no name', async () => {
    const error = await failureOf((t) => Promise.all([yields(t, 2), yields(t, 2)]).then(throws('the end')));
    expect(tableOf(error).rows).toEqual([1, 2, 1, 2].map((id) => `task ${id}: t.yield() resumes`));
  });

  it("put a function that runs under a lock in its caller's column", async () => {
    const error = await failureOf(async (t) => {
      const [mutex, log] = [new Mutex(), t.fake([] as string[])];
      await Promise.all(['a', 'b'].map((id) => t.spawn(id, () => mutex.run(() => log.push(id)))));
      throw 'the end';
    });
    expect(tableOf(error).rows.filter((row) => row.includes('arrives'))).toEqual([
      'a: fake.push("a") arrives',
      'b: fake.push("b") arrives',
    ]);
  });
});

describe('a timeline fits on a screen', () => {
  const expectToFit = ({ message }: Error, most: number) => {
    const lines = message.split('\n');
    expect(lines.length).toBeLessThanOrEqual(most);
    expect(Math.max(...lines.map((line) => line.replace(/ at .*/, '').length))).toBeLessThanOrEqual(140);
  };

  it('with 50 tasks, and keeps the column of the task that was delayed', async () => {
    const error = await replayedFailureOf(async (t) => {
      const ends: number[] = [];
      await Promise.all(
        range(50).map((id) => t.spawn(`worker ${id}`, () => yields(t, 3).then(() => ends.push(id)))),
      );
      assert(ends.indexOf(20) < ends.indexOf(40), 'overtaken');
    });
    expectToFit(error, 35);
    expect(unusualRows(error)).toHaveLength(1);
    expect(tableOf(error).headings).toEqual(expect.arrayContaining(['worker 20', 'others']));
  });

  it('with long arguments', async () => {
    const error = await failureOf(async (t) => {
      await t.fake([] as unknown[]).push('x\n'.repeat(500), ...range(200));
      t.choose('y'.repeat(500));
      throw 'the end';
    });
    expectToFit(error, 8);
    expect(error.message).toMatch(/fake\.push\(.*….*199\) arrives/);
  });
});

describe('a deadlock', () => {
  it('names the waiters and the holders', async () => {
    const { cause } = await replayedFailureOf(async (t) => {
      const [a, b] = [new Mutex({ name: 'a' }), new Mutex({ name: 'b' })];
      const both = (outer: Mutex, inner: Mutex) => outer.run(() => t.yield().then(() => inner.run(() => {})));
      await Promise.all([t.spawn('ann', () => both(a, b)), t.spawn('bob', () => both(b, a))]);
    });
    expect(waitsOf(cause)).toEqual([
      'run on "b", from ann',
      'run on "a", from bob',
      'Holders:',
      '"b" is held by run, from bob',
      '"a" is held by run, from ann',
    ]);
  });

  it('lists the holder of a read lock as a holder, and not as a waiter', async () => {
    const { cause } = await failureOf(async (t) => {
      const lock = new ReadWriteLock({ name: 'index' });
      await Promise.all([
        t.spawn('reader', () => lock.read(() => gate().promise)),
        t.spawn('writer', () => lock.write(() => {})),
      ]);
    });
    expect(waitsOf(cause)).toEqual([
      'write on "index", from writer',
      'Holders:',
      '"index" is held by read, from reader',
    ]);
  });

  it.each<[string, (t: ScenarioContext) => unknown]>([
    ['an interval', () => setInterval(() => {}, 100)],
    ['every', () => pipeline(every(100)).forEach(() => {})],
    [
      'a loop that sleeps',
      async () => {
        for (;;) await sleep(100);
      },
    ],
    ['a timer that nobody waits for', () => setTimeout(() => {}, 60_000)],
    ['a real timer that was cleared', () => clearTimeout(realSetTimeout(() => {}, 60_000))],
    ['a real timer that keeps no process alive', () => realSetTimeout(() => {}, 1).unref()],
  ])('is reported even beside %s', async (_, beside) => {
    const scenario = async (t: ScenarioContext) => {
      beside(t);
      const mutex = new Mutex({ name: 'lock' });
      await mutex.acquire();
      await mutex.acquire();
    };
    const { cause } = await failureOf(scenario, { maxSteps: 1000 });
    expect(cause).toBeInstanceOf(DeadlockError);
    expect(cause.message).toMatch(/^deadlock: [^]*acquire on "lock"[^]*"lock" is held by acquire/);
  });

  it('is reported when only an interval runs, with no call to millrace', async () => {
    const { cause } = await failureOf(() => (setInterval(() => {}, 100), gate().promise), { maxSteps: 1000 });
    expect(cause.message).toMatch(/^deadlock: a ticker goes on/);
  });

  it('is not reported for a wait that a real timer might end, though the waiters are listed', async () => {
    const { cause } = await failureOf(
      () => (realSetTimeout(() => {}, 1), new Channel({ name: 'jobs' }).receive()),
    );
    expect(cause).toMatchObject({
      code: 'ERR_REAL_IO',
      message: expect.stringContaining('receive on "jobs"'),
    });
  });

  it('is not reported for a wait that a later timer would end', async () => {
    const { cause } = await failureOf(
      () => (setInterval(() => {}, 1), new Channel().receive({ timeout: 60_000 })),
      { maxSteps: 1000 },
    );
    expect(cause.code).toBe('ERR_STEP_LIMIT');
  });
});

it('lists the waiters at the time that the scenario threw', async () => {
  const { message } = await failureOf(async (t) => {
    void t.spawn('consumer', () => new Channel({ name: 'jobs' }).receive());
    await t.yield().then(throws('thrown'));
  });
  expect(message).toMatch(
    /\nWaiting then:\n {2}receive on "jobs".*from consumer\n {4}at .*timeline\.test\.ts/,
  );
});

it('says when a scenario fails in another way on replay', async () => {
  let runs = 0;
  const { message } = await failureOf((t) => yields(t, ++runs).then(throws('always')));
  expect(message).toContain('It behaved differently when it was replayed');
});
