import assert from 'node:assert/strict';
import * as m from 'millrace';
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
  unusualRows,
  yields,
} from '../support/explore.js';

describe('ended', () => {
  it("distinguishes a return from a crash, and rejects with the task's error", async () => {
    const outcomes = await firstResultOf((t) => {
      const victim = t.process('victim', () => t.yield());
      victim.crash();
      victim.crash();
      const failing = t.process('failing', throws('thrown'));
      return Promise.all([t.process('quick', () => 1).ended, victim.ended, failing.ended.catch(String)]);
    });
    expect(outcomes).toEqual(['returned', 'crashed', 'thrown']);
  });

  it('fails the run if the task throws and nobody awaits ended', async () => {
    const { cause } = await failureOf((t) => {
      t.process('failing', () => t.yield().then(throws('thrown')));
      return m.sleep(10);
    });
    expect(cause).toBe('thrown');
  });
});

describe('mayCrash', () => {
  it('crashes the process before any of its steps, or never', async () => {
    const scenario = async (t: ScenarioContext) => {
      let steps = 0;
      async function task() {
        for (const _ of range(2)) steps += await t.yield().then(() => 1);
      }
      return `${await t.process('worker', task, { mayCrash: true }).ended} ${steps}`;
    };
    const all = ['crashed 0', 'crashed 1', 'returned 2'];
    expect([await firstResultOf(scenario), await everyOutcomeOf(scenario)]).toEqual(['returned 2', all]);
    expect(await outcomesOf(scenario)).toEqual(new Set(all));
  });

  it('lets a loop that restarts the process end', () =>
    explore(
      async (t) => {
        let outcome;
        while (outcome !== 'returned')
          outcome = await t.process('worker', () => yields(t, 20), { mayCrash: true }).ended;
      },
      { seed: 1 },
    ));

  it('shrinks to the one crash that matters, and replays', async () => {
    const error = await replayedFailureOf(async (t) => {
      const processes = ['a', 'b', 'c'].map((name) =>
        t.process(name, () => yields(t, 5), { mayCrash: true }),
      );
      assert((await processes[1]!.ended) === 'returned');
    });
    expect(unusualRows(error)).toEqual(['b crashes']);
  });
});

/** Each activity runs for ever, and calls `touch` whenever any of its code runs. */
const ACTIVITIES: Record<string, (t: ScenarioContext, touch: () => void) => unknown> = {
  yields: (t, touch) => repeat(t.yield, touch),
  replies: (t, touch) =>
    repeat(
      t.fake(() => {}),
      touch,
    ),
  sleeps: (_, touch) => repeat(() => m.sleep(5), touch),
  'an interval': (_, touch) => setInterval(touch, 5),
  immediates: (_, touch) => repeat(() => new Promise((resolve) => setImmediate(resolve)), touch),
  'a wait that would time out': (_, touch) => new m.Channel().receive({ timeout: 50 }).finally(touch),
  'a select': (_, touch) => m.select({ idle: new m.Channel() }, { timeout: 50 }).finally(touch),
  'calls that need not wait': (_, touch) => {
    const mutex = new m.Mutex();
    return repeat(() => mutex.run(touch), touch);
  },
  'a rate limiter': (_, touch) => {
    const limiter = new m.RateLimiter({ limit: 1, interval: 10 });
    return Promise.all(range(2).map(() => repeat(() => limiter.run(touch), touch)));
  },
  'a queue with a backlog': (t, touch) => {
    const queue = new m.TaskQueue({ concurrency: 1 });
    return Promise.all(range(3).map(() => repeat(() => queue.run(listening(t, touch)), touch)));
  },
  'a shared run': (t, touch) => {
    const flights = new m.SingleFlight();
    return repeat(() => flights.run('key', listening(t, touch)), touch);
  },
  'a batcher': (t, touch) => {
    const batcher = new m.Batcher((ids: number[]) =>
      t
        .yield()
        .then(touch)
        .then(() => ids),
    );
    return repeat(() => batcher.call(1), touch);
  },
  'a pool': (t, touch) => {
    const pool = new m.Pool(
      () =>
        t
          .yield()
          .then(touch)
          .then(() => ({})),
      { max: 1 },
    );
    return Promise.all(range(2).map(() => repeat(() => pool.run(() => m.sleep(1)), touch)));
  },
  'a retry': (_, touch) => repeat(() => m.retry(() => assert.fail(String(touch()))).catch(() => {}), touch),
  'a scope': (t, touch) =>
    m.scope((s) => s.spawn((context) => repeat(() => listening(t, touch)(context), touch))).finally(touch),
  'an actor with a timer and a mailbox': (t, touch) => {
    const ref = m.actor(({ every }: m.ActorContext) => {
      every(5, touch);
      return { work: () => t.yield().finally(touch) };
    });
    return Promise.all(range(3).map(() => repeat(() => ref.work(), touch)));
  },
  'a pipeline': (t, touch) =>
    m
      .pipeline(m.every(2))
      .map(() => t.yield().finally(touch), { concurrency: 2 })
      .forEach(touch)
      .finally(touch),
  'a pipeline that never waits': (_, touch) =>
    m
      .pipeline({ [Symbol.iterator]: () => ({ next: () => ({ value: 1 }) }) })
      .forEach(() => touch())
      .finally(touch),
  'a child process': (t, touch) => t.process('child', () => repeat(t.yield, touch)).ended.finally(touch),
};

async function repeat(wait: () => unknown, touch: () => void) {
  for (;;) {
    try {
      await wait();
    } finally {
      touch();
    }
  }
}

const listening = (t: ScenarioContext, touch: () => void) => (context: { signal: AbortSignal }) => {
  context.signal.addEventListener('abort', touch);
  return t.yield().finally(touch);
};

describe('a crash', () => {
  it.each(Object.entries(ACTIVITIES))('stops %s permanently, and leaves no leak', (name, start) =>
    explore(
      async (t) => {
        let hasCrashed = false;
        let touchesAfterCrash = 0;
        const worker = t.process('worker', () =>
          start(t, () => void (touchesAfterCrash += Number(hasCrashed))),
        );
        await Promise.race([yields(t, t.choose(1, 2, 5)), delay(20)]);
        worker.crash();
        await worker.ended;
        hasCrashed = true;
        await m.sleep(1000);
        assert.equal(touchesAfterCrash, 0);
      },
      { seed: 1, runs: name.includes('never waits') ? 4 : 25 },
    ),
  );

  it.each<[string, (jobs: m.Channel<string>) => Promise<unknown>]>([
    ['receive', (jobs) => jobs.receive()],
    ['select', (jobs) => m.select({ jobs })],
    ['pipeline', (jobs) => m.pipeline(jobs).forEach(throws('it ran'))],
  ])(
    "leaves a shared channel's next item for another receiver, if the process was in a %s",
    async (_, wait) => {
      const outcomes = await outcomesOf(
        async (t) => {
          const jobs = new m.Channel<string>({ capacity: 1 });
          const worker = t.process('worker', () => wait(jobs));
          await m.sleep(5);
          worker.crash();
          await jobs.send('job');
          return jobs.receive();
        },
        { runs: 20 },
      );
      expect(outcomes).toEqual(new Set(['job']));
    },
  );

  it('lets the callers behind the process in a shared queue go ahead', () =>
    explore(
      async (t) => {
        const slots = new m.Semaphore(2);
        using _held = await slots.acquire();
        const greedy = t.process('greedy', () => slots.acquire({ weight: 2 }));
        const modest = slots.run(() => {});
        greedy.crash();
        await modest;
      },
      { seed: 1, runs: 20 },
    ));

  it('stops a process that crashes itself at its next wait', async () => {
    const outcomes = await everyOutcomeOf(async (t) => {
      let resumed = false;
      const worker = t.process('worker', async () => {
        await t.yield();
        worker.crash();
        await Promise.race([t.yield(), m.sleep(1), new m.Mutex().acquire()]);
        resumed = true;
      });
      await worker.ended;
      return m.sleep(10).then(() => resumed);
    });
    expect(outcomes).toEqual(['false']);
  });

  it('may or may not lose a call in flight, and lets a call that has arrived finish', async () => {
    const outcomes = await everyOutcomeOf(async (t) => {
      const writes: string[] = [];
      const save = t.fake(async () => {
        writes.push('first');
        await delay(5);
        writes.push('second');
      });
      t.process('client', save).crash();
      await m.sleep(100);
      return writes;
    });
    expect(outcomes).toEqual(expect.arrayContaining(['', 'first,second']));
  });

  it("stops the process's own fakes from running or answering", async () => {
    const outcomes = await outcomesOf(async (t) => {
      let ping!: () => Promise<unknown>;
      const server = t.process('server', () => (ping = t.fake(() => m.sleep(50))));
      const during = m.withTimeout(ping, 100).catch((error) => error.name);
      await m.sleep(10);
      server.crash();
      return [await during, await m.withTimeout(ping, 100).catch((error) => error.name)];
    });
    expect(outcomes).toEqual(new Set(['TimeoutError,TimeoutError']));
  });

  it("does not excuse another process's leak", async () => {
    const { cause } = await failureOf((t) => {
      t.process('crashed', () => m.sleep(10)).crash();
      t.process('alive', () => new m.Channel({ name: 'jobs' }).receive());
    });
    expect(cause.message).toMatch(/1 waiter and 0 timers left\n {2}receive on "jobs".*from alive/);
  });
});
