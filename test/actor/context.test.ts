// The context and the life cycle, which `actor`, `supervise` and `ActorMap` share.
import { AsyncLocalStorage } from 'node:async_hooks';
import {
  actor,
  type ActorContext,
  ActorMap,
  controlOf,
  PauseTokenSource,
  sleep,
  StoppedError,
  supervise,
} from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { KINDS, Puppet } from '../support/actors.js';
import {
  advance,
  flush,
  gate,
  isReleased,
  microtasks,
  range,
  throws,
  track,
  unhandledDuring,
  useFakeTime,
} from '../support/async.js';

useFakeTime();

describe.each(Object.entries(KINDS))('the context of %s', (kind, make) => {
  async function setUp(options = {}) {
    const log: string[] = [];
    const ref = make((context) => new Puppet(context, log), options);
    const context = await ref.run((own) => own);
    return { ref, log, context, control: controlOf(ref) };
  }

  it('has a signal that aborts when the actor is aborted, and not when it drains', async () => {
    const drained = await setUp();
    await drained.control.stop();
    const { ref, control, context } = await setUp();
    const stuck = track(ref.run(({ signal }) => sleep(Infinity, { signal })));
    const stopped = track(control.stop({ gracePeriod: 50 }));
    await advance(50);
    expect([stopped.status, stuck.error, drained.context.signal.aborted]).toEqual([
      'resolved',
      expect.any(StoppedError),
      false,
    ]);
    expect(stuck.error).toBe(context.signal.reason);
  });

  it.each(['drain', 'abort'] as const)(
    'has a signal that is correct when first read after a %s',
    async (mode) => {
      const { control, context } = await setUp();
      await control.stop({ mode });
      expect(context.signal.aborted).toBe(mode === 'abort');
    },
  );

  it.each(range(8))(
    'disposes a resource that is owned %i microtasks after the last disposal',
    async (count) => {
      const { control, context } = await setUp();
      const late = vi.fn();
      const ownLate = () => microtasks(count).then(() => context.own({ [Symbol.dispose]: late }));
      context.own({ [Symbol.dispose]: () => track(ownLate()) });
      await control.stop();
      await flush();
      expect(late).toHaveBeenCalledOnce();
    },
  );

  it('gives the signal of the running call, whose abort is not a crash', async () => {
    const { ref, control, context, log } = await setUp();
    const hasty = track(control.with({ timeout: 5 }).run(({ call }) => sleep(Infinity, call)));
    const next = track(ref.run(({ call }) => call.signal.aborted));
    await advance(5);
    expect([hasty.error.name, next.value, context.signal.aborted, log]).toEqual([
      'TimeoutError',
      false,
      false,
      [],
    ]);
  });

  it('can be spread, and has its own ref', async () => {
    const { context } = await setUp();
    const { self, signal, spawn } = { ...context };
    expect([signal, await spawn(() => self.run(() => 'answer'))]).toEqual([context.signal, 'answer']);
  });

  it("runs a timer's task in order with the calls, without taking room in the mailbox", async () => {
    const { ref, log, context, control } = await setUp({ capacity: 1 });
    track(ref.run(() => sleep(50).then(() => log.push('slow'))));
    context.after(10, () => sleep(5).then(() => log.push('timer')));
    const cancelled = context.after(10, () => log.push('cancelled'));
    await advance(10);
    cancelled[Symbol.dispose]();
    await control.tell.run(() => log.push('later'));
    expect(control.stats()).toMatchObject({ queued: 1, waiting: 0 });
    await advance(45);
    expect([log, vi.getTimerCount()]).toEqual([['slow', 'timer', 'later'], 0]);
  });

  it('ticks with no drift, and skips the ticks that it misses', async () => {
    const { ref, context } = await setUp();
    const origin = performance.now();
    const ticks: number[] = [];
    const timer = context.every(10, () => (ticks.push(performance.now() - origin), sleep(3)));
    await advance(25);
    track(ref.run(() => sleep(100)));
    await advance(120);
    timer[Symbol.dispose]();
    await advance(100);
    expect(ticks).toEqual([10, 20, 125, 130, 140]);
  });

  it('holds its timers during a pause', async () => {
    const source = new PauseTokenSource();
    const { context, log } = await setUp({ pause: source.token });
    context.after(5, () => log.push('timer'));
    await source.pause();
    await advance(50);
    expect(log).toEqual([]);
    source.resume();
    await flush();
    expect(log).toEqual(['timer']);
  });

  it.each(['after', 'spawn'])('treats the failure of a task of %s as a failed tell', async (verb) => {
    const start = (context: ActorContext, error) =>
      verb === 'after' ? context.after(0, throws(error)) : context.spawn(throws(error));
    const onError = vi.fn();
    const { ref, context, control, log } = await setUp({ onError });
    void start(context, 'why');
    await advance(0);
    await ref.run(() => {});
    const restarts = Number(kind === 'supervise');
    expect([onError.mock.calls, log.length]).toEqual([[['why']], restarts]);
    expect(control.stats()).toMatchObject({ failed: 1, restarts });
    const bare = await setUp();
    expect(await unhandledDuring(() => (void start(bare.context, 'unheard'), advance(0)))).toEqual([
      'unheard',
    ]);
  });

  it("raises no unhandled rejection for a task's failure that its caller handles", async () => {
    const { ref, control } = await setUp();
    const handle = () => ref.run(({ spawn }) => spawn(throws('why')).catch(() => {})).then(flush);
    expect([await unhandledDuring(handle), control.stats().failed]).toEqual([[], 1]);
  });

  it.each(['drain', 'abort'] as const)('ends in order on a %s', async (mode) => {
    const { log, context, control } = await setUp();
    context.own({ [Symbol.dispose]: () => log.push('first owned') });
    context.own(
      actor(
        (child) => (
          child.own({ [Symbol.dispose]: () => log.push('grandchild') }),
          new Puppet(child, log, 'child')
        ),
      ),
    );
    context.every(1, () => log.push('tick'));
    const task = context.spawn(({ signal }) =>
      sleep(Infinity, { signal }).finally(() => sleep(10).then(() => log.push('task'))),
    );
    const stopped = track(control.stop({ mode }));
    await advance(10);
    expect([log, stopped.status, vi.getTimerCount()]).toEqual([
      ['task', 'disposed', 'child disposed', 'grandchild', 'first owned'],
      'resolved',
      0,
    ]);
    await expect(task).rejects.toBeInstanceOf(StoppedError);
  });

  it('starts nothing once its object has ended', async () => {
    const { log, context, control } = await setUp();
    await control.stop();
    context.after(0, () => log.push('timer'));
    await expect(context.spawn(() => log.push('task'))).rejects.toBeInstanceOf(StoppedError);
    expect(() => context.own({ [Symbol.dispose]: () => log.push('too late') })).toThrow(StoppedError);
    await advance(5);
    expect(log).toEqual(['disposed', 'too late']);
  });

  it('ends though a spawned task is calling it', async () => {
    const { context, control } = await setUp();
    const task = track(
      context.spawn(({ signal }) => sleep(Infinity, { signal }).catch(() => context.self.run(() => {}))),
    );
    await control.stop();
    expect(task.error).toBeInstanceOf(StoppedError);
  });

  it('disposes every owned resource though some disposers throw', async () => {
    const onError = vi.fn();
    const { context, control } = await setUp({ onError });
    for (const name of ['a', 'b']) context.own({ [Symbol.dispose]: throws(name) });
    await expect(control.stop()).rejects.toBe('b');
    expect(onError.mock.calls).toEqual([['a']]);
  });

  it("runs timers in the async context that created the actor, and retains no caller's context", async () => {
    const storage = new AsyncLocalStorage();
    const ref = storage.run('owner', () => make((context) => new Puppet(context)));
    const seen: unknown[] = [];
    const note = () => void seen.push(storage.getStore());
    await storage.run('caller', () => ref.run(({ after, spawn }) => (after(1, note), spawn(note))));
    await advance(1);
    expect(
      await isReleased((store) => storage.run(store, () => ref.run(({ every }) => void every(50, note)))),
    ).toBe(true);
    storage.disable();
    expect(seen).toEqual(['caller', 'owner']);
  });

  it('refuses bad arguments', async () => {
    const { context } = await setUp();
    expect(() => context.every(0, () => {})).toThrow(/^ms must be a number of milliseconds above 0/);
    expect(() => context.after(1, 'task' as never)).toThrow(/^task must be a function/);
    expect(() => context.own({} as never)).toThrow('resource must be disposable, got an object');
    await expect(context.spawn(1 as never)).rejects.toThrow(/^task must be a function/);
  });
});

describe("actor's factory", () => {
  it('names the actor after its result', async () => {
    const ref = actor((context) => new Puppet(context));
    await controlOf(ref).stop();
    await expect(ref.run(() => {})).rejects.toThrow('ask on Puppet failed');
  });

  it.each([
    ['throws', throws(new Error('why')), 'why'],
    ['is async', async () => ({}), "actor's factory must be synchronous"],
    ['gives no object', () => 5, "the factory's result must be an object"],
  ])('has its resources and timers cleaned up if it %s', async (_, finish, message) => {
    const disposed = vi.fn();
    const factory = ({ own, every }): any => (
      own({ [Symbol.dispose]: disposed }),
      every(1, () => {}),
      finish()
    );
    expect(() => actor(factory)).toThrow(message);
    await flush();
    expect([disposed.mock.calls.length, vi.getTimerCount()]).toEqual([1, 0]);
  });
});

describe('a restart', () => {
  it("ends the old object's work, and refuses queued calls from its tasks but not from other callers", async () => {
    const log: string[] = [];
    const ref = supervise((context) => new Puppet(context, log));
    const old = await ref.run((context) => context);
    old.every(5, () => log.push('old tick'));
    const crash = gate();
    track(ref.run(() => crash.promise));
    const [task, outsider] = [
      track(old.spawn(() => old.self.run(() => {}))),
      track(ref.run((context) => context !== old)),
    ];
    crash.fail('why');
    await advance(20);
    expect([task.error, outsider.value, log, old.signal.aborted]).toEqual([
      expect.any(StoppedError),
      true,
      ['disposed'],
      false,
    ]);
    expect(await old.self.run(() => 'still the actor')).toBe('still the actor');
  });

  it('is counted once when a method rethrows the failure of its task', async () => {
    const ref = supervise((context) => new Puppet(context), { onError() {} });
    await expect(ref.run(({ spawn }) => spawn(throws('why')))).rejects.toBe('why');
    await ref.run(() => {});
    expect(controlOf(ref).stats().restarts).toBe(1);
  });

  it("after a failed factory, reports to onError and disposes the factory's resources first", async () => {
    const log: unknown[] = [];
    const factory = ({ own }) => (
      own({ [Symbol.dispose]: () => log.push('disposed') }),
      log.length === 0 ? throws('down')() : { ping() {} }
    );
    await supervise(factory, { onError: (error) => log.push(error) }).ping();
    expect(log).toEqual(['down', 'disposed']);
  });
});

describe('an idle stop', () => {
  function setUp() {
    const log: string[] = [];
    const map = new ActorMap((_: string, context) => new Puppet(context, log), { idleTimeout: 100 });
    return { map, log, ref: map.get('a') };
  }

  it.each([1, 30])('is not delayed by timers whose tasks take %i ms, or by spawned tasks', async (ms) => {
    const { map, ref, log } = setUp();
    await ref.run(({ every, spawn }) => {
      for (const _ of range(2)) every(10, () => sleep(ms));
      void spawn(({ signal }) => sleep(Infinity, { signal }));
    });
    await advance(99);
    expect([map.keys(), map.has('a'), map.has('b')]).toEqual([['a'], true, false]);
    await advance(1);
    expect([map.keys(), map.has('a')]).toEqual([[], false]);
    await advance(30);
    expect([log, vi.getTimerCount()]).toEqual([['disposed'], 0]);
  });

  it('comes a whole idleTimeout after the last keepAlive is disposed', async () => {
    const { map, ref } = setUp();
    const [first, second] = await ref.run(({ keepAlive }) => [keepAlive(), keepAlive()]);
    for (const _ of range(2)) first![Symbol.dispose]();
    await advance(1000);
    second![Symbol.dispose]();
    await advance(99);
    expect(map.has('a')).toBe(true);
    await advance(1);
    expect(map.has('a')).toBe(false);
  });

  it('leaves self usable, and a call on self builds the key again', async () => {
    const { ref, log } = setUp();
    const { self } = await ref.run((context) => context);
    await advance(100);
    expect([await self.run(() => 'anew'), log]).toEqual(['anew', ['disposed']]);
  });
});

it("gives onError the failure of a map's factory whose caller has timed out", async () => {
  const onError = vi.fn();
  const map = new ActorMap((): Promise<Puppet> => sleep(10).then(throws('down')), { onError });
  track(
    controlOf(map.get(0))
      .with({ timeout: 5 })
      .run(() => {}),
  );
  await advance(10);
  expect(onError.mock.calls).toEqual([['down']]);
});
