import {
  ActiveObject,
  actor,
  ActorMap,
  controlOf,
  sleep,
  StoppedError,
  supervise,
  TaskQueue,
} from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { KINDS, Puppet } from '../support/actors.js';
import {
  advance,
  flush,
  gate,
  isReleased,
  itAtScale,
  range,
  throws,
  track,
  untilAborted,
  useFakeTime,
} from '../support/async.js';

useFakeTime();

const fragile = (log?: string[]) =>
  supervise((context) => new Puppet(context, log, 'child'), { maxRestarts: 0 });

describe('a child that gives up', () => {
  it.each(['supervise', 'ActorMap'])('restarts its owner from %s, with new children', async (kind) => {
    const log: string[] = [];
    const children: ReturnType<typeof fragile>[] = [];
    const parent = KINDS[kind]!(
      (context) => (
        children.push(context.own(fragile(log)), context.own(fragile(log))),
        new Puppet(context, log)
      ),
      { restartOn: () => false },
    );
    await parent.run(() => {});
    const busy = gate();
    track(parent.run(() => busy.promise));
    const queued = track(parent.run(() => 'served'));
    await expect(children[0]!.run(throws('why'))).rejects.toBe('why');
    await flush();
    busy.open();
    await flush();
    expect([log, children.length, queued.value]).toEqual([
      ['child disposed', 'disposed', 'child disposed'],
      4,
      'served',
    ]);
    expect(controlOf(parent).stats().restarts).toBe(1);
  });

  it("stops an owner that has no supervisor, and so restarts that owner's supervisor", async () => {
    const onRestart = vi.fn();
    const [leaves, middles]: any[][] = [[], []];
    const middle = () => actor((context) => (leaves!.push(context.own(fragile())), new Puppet(context)));
    const top = supervise((context) => (middles!.push(context.own(middle())), new Puppet(context)), {
      onRestart,
    });
    await top.run(() => {});
    track(leaves![0].run(throws('why')));
    await flush();
    expect([onRestart.mock.calls, leaves!.length]).toEqual([[['why', 1]], 2]);
    await expect(middles![0].run(() => {})).rejects.toThrow(
      'ask on Puppet failed because it stopped after: "why"',
    );
  });
});

it('restarts though a child is calling its owner', async () => {
  const crash = gate();
  let call;
  const parent = supervise((context) => new Puppet(context));
  track(
    parent.run(
      ({ own, self }) => (
        (call = track(own(actor((child) => new Puppet(child))).run(() => self.run(() => {})))),
        crash.promise
      ),
    ),
  );
  await flush();
  crash.fail('why');
  expect([await parent.run(() => 'rebuilt'), call.error]).toEqual(['rebuilt', expect.any(StoppedError)]);
});

describe.each(
  Object.entries({
    actor: () => {
      const ref = actor((context) => new Puppet(context));
      return [ref, () => ref.run(untilAborted)];
    },
    ActorMap: () => {
      const map = new ActorMap((_, context) => new Puppet(context));
      return [map, () => map.get(0).run(untilAborted)];
    },
    ActiveObject: () => {
      const object = new ActiveObject((_, context) => untilAborted(context));
      return [object, () => object.ask(0)];
    },
    TaskQueue: () => {
      const queue = new TaskQueue();
      return [queue, () => queue.run(untilAborted)];
    },
  }),
)('an abort reaches an owned %s', (_, make: any) => {
  it.each(['a running call waits for the child', 'the child is draining'])('while %s', async (when) => {
    const [child, call] = make();
    const parent = actor((context) => (context.own(child), new Puppet(context)));
    const stuck = track(when === 'a running call waits for the child' ? parent.run(call) : call());
    const stopped = track(controlOf(parent).stop({ gracePeriod: 10 }));
    await advance(10);
    expect([stuck.error, stopped.status]).toEqual([expect.any(StoppedError), 'resolved']);
  });
});

it("disposes the objects of an aborted map only after their owner's object", async () => {
  const log: string[] = [];
  const map = new ActorMap((_, context) => new Puppet(context, log, 'child'));
  const parent = actor((context) => (context.own(map), new Puppet(context, log)));
  await map.get(0).run(() => {});
  track(parent.run(() => sleep(10)));
  await flush();
  track(controlOf(parent).stop({ mode: 'abort' }));
  await advance(10);
  expect(log).toEqual(['disposed', 'child disposed']);
});

it('forgets a child that has stopped', async () => {
  const parent = actor((context) => new Puppet(context));
  expect(await isReleased((target) => parent.run(({ own }) => controlOf(own(actor(target))).stop()))).toBe(
    true,
  );
});

itAtScale('aborts a deep tree at once, and disposes it from the top', async () => {
  const log: string[] = [];
  let top = actor((context) => new Puppet(context, log, 'leaf'));
  const signal = await top.run((context) => context.signal);
  for (const _ of range(10_000)) top = actor((context) => (context.own(top), new Puppet(context, log)));
  const stopped = controlOf(top).stop({ mode: 'abort' });
  expect(signal.aborted).toBe(true);
  await stopped;
  expect([log.length, log.at(-1)]).toEqual([10_001, 'leaf disposed']);
});

describe.each(Object.entries(KINDS))('%s as an owner', (_, make) => {
  it.each([
    ['drain', 1],
    ['drain', 3],
    ['abort', 1],
    ['abort', 3],
  ] as const)('ends by a %s in a cycle of %i', async (mode, size) => {
    for (const together of [false, true]) {
      const log: string[] = [];
      const ring = range(size).map(() => make((context) => new Puppet(context, log)));
      for (const [index, ref] of ring.entries()) await ref.run(({ own }) => void own(ring.at(index - 1)!));
      const stops = (together ? ring : ring.slice(0, 1)).map((ref) => controlOf(ref).stop({ mode }));
      const stopped = track(Promise.all(stops));
      await flush();
      expect([stopped.status, log.length]).toEqual(['resolved', size]);
    }
  });

  it('keeps running when a child is stopped and its disposal throws', async () => {
    const log: string[] = [];
    const parent = make((context) => new Puppet(context, log));
    const child = actor({ [Symbol.dispose]: throws('why') });
    await parent.run(({ own }) => void own(child));
    await expect(controlOf(child).stop()).rejects.toBe('why');
    await flush();
    expect([log, controlOf(parent).stats().state]).toEqual([[], 'running']);
  });
});

it.each([
  ['directly', (factory, context) => factory(context)],
  ['through a supervisor', (factory) => supervise(factory)],
])('stops a map that its own actor owns %s', async (_, build) => {
  const factory = (context) => (context.own(map), new Puppet(context));
  const map = new ActorMap<number, Puppet>((_key, context) => build(factory, context));
  await map.get(0).run(() => {});
  const stopped = track(map.stop());
  await flush();
  expect(stopped.status).toBe('resolved');
});

it("fails a key's calls when a child gives up before any call has started, and does not rebuild for them", async () => {
  const factory = vi.fn(async (_, context) => {
    context.own(supervise(throws('down'), { maxRestarts: 0 }));
    await sleep(1);
    return new Puppet(context);
  });
  const map = new ActorMap(factory);
  const call = track(map.get(0).run(() => {}));
  await advance(20);
  expect([call.error, factory.mock.calls.length, map.has(0)]).toEqual(['down', 1, false]);
});

describe("a ref that a map's factory returned", () => {
  it.each(['map', 'ref'])(
    'skips both mailboxes for a method that the %s lists as concurrent',
    async (who) => {
      const listed = (by: string) => (by === who ? { concurrent: ['other' as const] } : {});
      const map = new ActorMap(
        () => supervise((context) => new Puppet(context), listed('ref')),
        listed('map'),
      );
      track(map.get(0).run(() => gate().promise));
      await flush();
      const read = track(map.get(0).other(() => 'read'));
      await flush();
      expect(read.value).toBe('read');
    },
  );

  it.each(['disposed', 'lost in a restart'])('keeps its key alive until its keepAlive is %s', async (how) => {
    const map = new ActorMap(() => supervise((context) => new Puppet(context), { onError() {} }), {
      idleTimeout: 100,
    });
    const [hold, spawn] = await map.get(0).run((context) => [context.keepAlive(), context.spawn]);
    await advance(1000);
    if (how === 'disposed') hold[Symbol.dispose]();
    else void spawn(throws('why'));
    await flush();
    await advance(99);
    expect(map.has(0)).toBe(true);
    await advance(1);
    expect(map.has(0)).toBe(false);
  });

  it('is rebuilt after it has stopped itself', async () => {
    const map = new ActorMap(() => supervise((context) => new Puppet(context)));
    await map.get(0).run(({ self }) => void controlOf(self).stop());
    await flush();
    expect(await map.get(0).run(() => 'anew')).toBe('anew');
  });

  it('is aborted with the map, though it never started', async () => {
    const map = new ActorMap(() => supervise<Puppet>(throws('down'), { maxRestarts: Infinity, backoff: 50 }));
    const call = track(map.get(0).run(() => {}));
    await advance(20);
    await map.stop({ mode: 'abort' });
    expect([call.error, vi.getTimerCount()]).toEqual([expect.any(StoppedError), 0]);
  });

  it('never runs a call that has timed out in its mailbox', async () => {
    const work = vi.fn();
    const map = new ActorMap(() => supervise((context) => sleep(10).then(() => new Puppet(context))));
    track(controlOf(map.get(0)).with({ timeout: 5 }).run(work));
    await advance(20);
    expect(work).not.toHaveBeenCalled();
  });

  it("passes a caller's abort to the running method, and that method's failure to the map's onError", async () => {
    const onError = vi.fn();
    const map = new ActorMap(() => supervise((context) => new Puppet(context)), { onError });
    track(
      controlOf(map.get(0))
        .with({ timeout: 5 })
        .run(({ call }) => untilAborted(call).catch(throws('news'))),
    );
    await advance(5);
    expect(onError.mock.calls).toEqual([['news']]);
  });
});

describe("an abort, while a child's completion is watched", () => {
  const leaf = (log) => actor((context) => new Puppet(context, log, 'child'));
  const children = {
    child: (log) => ((ref) => [ref, () => controlOf(ref).completion])(leaf(log)),
    grandchild(log) {
      const ref = leaf(log);
      return [actor(({ own }) => (own(ref), {})), () => controlOf(ref).completion];
    },
    map(log) {
      const map = new ActorMap((_, context) => new Puppet(context, log, 'child'));
      track(map.get(0).run(() => {}));
      return [map, () => map.completion];
    },
    ActiveObject: () => ((object) => [object, () => object.completion])(new ActiveObject(() => {})),
  };

  describe.each(Object.entries(children))('of a %s', (_, make: any) => {
    it.each<[string, (wait, context) => unknown]>([
      ['a running call', (wait) => wait()],
      ['a task', (wait, { spawn }) => void spawn(wait)],
      ['a running call, after a delay,', (wait) => sleep(10).then(wait)],
    ])('ends though %s awaits the completion', async (_who, use) => {
      const log: string[] = [];
      const [child, wait] = make(log);
      const parent = actor((context) => (context.own(child), new Puppet(context, log)));
      track(parent.run((context) => use(wait, context)));
      await flush();
      const stopped = track(controlOf(parent).stop({ mode: 'abort' }));
      await advance(10);
      expect([stopped.status, log.at(-1), vi.getTimerCount()]).toEqual(['resolved', 'disposed', 0]);
    });
  });

  it("disposes the owner before the child if the owner's code obeys its signal", async () => {
    const log: string[] = [];
    const child = leaf(log);
    const parent = actor((context) => (context.own(child), new Puppet(context, log)));
    void controlOf(child).completion.then(() => log.push('complete'));
    track(parent.run(untilAborted));
    await flush();
    await controlOf(parent).stop({ mode: 'abort' });
    expect([log, vi.getTimerCount()]).toEqual([['disposed', 'child disposed', 'complete'], 0]);
  });
});

it('does not report a timer that was calling a sibling when their tree was aborted', async () => {
  const onError = vi.fn();
  const root = actor(({ own }) => {
    const store = own(actor((context) => new Puppet(context)));
    for (const _ of range(2))
      own(actor(({ after }) => (after(1, () => store.run(untilAborted)), {}), { onError }));
    return {};
  });
  await advance(1);
  await controlOf(root).stop({ mode: 'abort' });
  expect(onError).not.toHaveBeenCalled();
});

describe('a map of supervisors', () => {
  it('tells onError which key gave up, even as the map stops', async () => {
    const onError = vi.fn();
    const map = new ActorMap(() => fragile(), { onError });
    await map.get('a').run(throws('why')).catch(flush);
    await map
      .get('b')
      .run(throws('why'))
      .catch(() => map.stop());
    expect(onError.mock.calls.map(([{ message, cause }]) => [message, cause])).toEqual(
      ['a', 'b'].map((key) => [
        `ActorMap["${key}"] failed because it gave up restarting after: "why"`,
        'why',
      ]),
    );
  });

  it('counts their timers, tasks and restarts, and keeps the counts of keys that are gone', async () => {
    const map = new ActorMap(() => supervise((context) => new Puppet(context), { onError() {} }), {
      idleTimeout: 100,
    });
    await map.get('a').run(({ after }) => void after(1, throws('why')));
    await map.get('b').run(({ spawn }) => void spawn(throws('why')));
    track(map.get('c').run(throws('why')));
    await advance(1);
    expect(controlOf(map.get('a')).stats()).toMatchObject({ handled: 2, failed: 1, restarts: 1 });
    await advance(200);
    expect(map.stats()).toMatchObject({ actors: 0, handled: 4, failed: 3, restarts: 3 });
  });
});
