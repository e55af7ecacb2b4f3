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
import { advance, flush, gate, isReleased, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

const fragile = (log?: string[]) =>
  supervise((context) => new Puppet(context, log, 'child'), { maxRestarts: 0 });
const hang = ({ signal }) => sleep(Infinity, { signal });

describe('a child that gives up', () => {
  it.each(['supervise', 'ActorMap'])('has its owner from %s built anew, with new children', async (kind) => {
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

  it('stops an owner with no supervisor, and so reaches the one above', async () => {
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
      return [ref, () => ref.run(hang)];
    },
    ActorMap: () => {
      const map = new ActorMap((_, context) => new Puppet(context));
      return [map, () => map.get(0).run(hang)];
    },
    ActiveObject: () => {
      const object = new ActiveObject((_, context) => hang(context));
      return [object, () => object.ask(0)];
    },
    TaskQueue: () => {
      const queue = new TaskQueue();
      return [queue, () => queue.run(hang)];
    },
  }),
)('an abort reaches an owned %s', (_, make: any) => {
  it.each(['a turn waits for it', 'it is being drained'])('while %s', async (when) => {
    const [child, call] = make();
    const parent = actor((context) => (context.own(child), new Puppet(context)));
    const stuck = track(when === 'a turn waits for it' ? parent.run(call) : call());
    const stopped = track(controlOf(parent).stop({ gracePeriod: 10 }));
    await advance(10);
    expect([stuck.error, stopped.status]).toEqual([expect.any(StoppedError), 'resolved']);
  });
});

it("keeps the objects of an aborted map until their owner's is disposed", async () => {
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

describe("a ref that a map's factory returned", () => {
  it('is aborted with the map, though it never came up', async () => {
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
        .run(({ call }) => hang(call).catch(throws('news'))),
    );
    await advance(5);
    expect(onError.mock.calls).toEqual([['news']]);
  });
});
