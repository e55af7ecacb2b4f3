import { actor, ActorMap, controlOf, sleep, supervise } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { KINDS, Puppet } from '../support/actors.js';
import {
  advance,
  flush,
  gate,
  throws,
  track,
  unhandledDuring,
  untilAborted,
  useFakeTime,
} from '../support/async.js';

useFakeTime();

const puppet = (context) => new Puppet(context);
const fragile = () => supervise(puppet, { maxRestarts: 0 });
const ownerOf = (child, log?: string[], options?) =>
  actor((context) => (context.own(child), new Puppet(context, log)), options);

/** An actor that uses its context, and owns nothing. */
const leaf = (log?: string[]) =>
  actor((context) => (context.signal.throwIfAborted(), new Puppet(context, log, 'leaf')));

it('disposes a resource once though it was owned twice', async () => {
  const resource = { [Symbol.dispose]: vi.fn() };
  await controlOf(actor(({ own }) => (own(resource), own(resource), {}))).stop();
  expect(resource[Symbol.dispose]).toHaveBeenCalledOnce();
});

it('drains a tree of three levels from the top', async () => {
  const log: string[] = [];
  await controlOf(ownerOf(ownerOf(leaf(log), log), log)).stop();
  expect(log).toEqual(['disposed', 'disposed', 'leaf disposed']);
});

it('stops a map when a key that owns it is stopped', async () => {
  const map = new ActorMap<number, Puppet>((_, context) => (context.own(map), new Puppet(context)));
  await map.get(0).run(() => {});
  await controlOf(map.get(0)).stop();
  await flush();
  expect(map.stats().state).toBe('stopped');
});

it('keeps running when an owned map is stopped and its disposal throws', async () => {
  const map = new ActorMap(() => ({ touch() {}, [Symbol.dispose]: throws('why') }));
  const owner = ownerOf(map);
  await map.get(0).touch();
  const unhandled = await unhandledDuring(() => expect(map.stop()).rejects.toBe('why'));
  expect([unhandled, await owner.run(() => 'served')]).toEqual([[], 'served']);
});

describe('an abort', () => {
  it('reaches the children synchronously and in reverse order, in one tree after another', async () => {
    for (const _ of ['first tree', 'second tree']) {
      const order: string[] = [];
      const child = (name: string) =>
        actor(({ signal }) => (signal.addEventListener('abort', () => order.push(name)), {}));
      const owner = actor(({ own }) => (own(child('older')), own(child('newer')), {}));
      const stop = controlOf(owner).stop({ mode: 'abort' });
      expect(order).toEqual(['newer', 'older']);
      await stop;
    }
  });

  it("sets no timer if none of the owner's code is running", async () => {
    const stop = controlOf(ownerOf(leaf())).stop({ mode: 'abort' });
    expect(vi.getTimerCount()).toBe(0);
    await stop;
  });

  it('reaches a child that is owned after it, and leaves no timer', async () => {
    const late = leaf();
    const owner = ownerOf(leaf());
    const state = owner.run(({ call, own }) =>
      untilAborted(call).catch(() => controlOf(own(late)).stats().state),
    );
    await flush();
    await controlOf(owner).stop({ mode: 'abort' });
    expect([await state, vi.getTimerCount()]).toEqual(['aborting', 0]);
  });

  it("ends though a concurrent call awaits a child's completion", async () => {
    const log: string[] = [];
    const child = leaf(log);
    const owner = ownerOf(child, log, { concurrent: ['other'] });
    track(owner.other(() => controlOf(child).completion));
    await flush();
    const stop = track(controlOf(owner).stop({ mode: 'abort' }));
    await advance(1);
    expect([stop.status, log]).toEqual(['resolved', ['leaf disposed', 'disposed']]);
  });

  it("ends though a running call awaits an owned map's completion through a key's ref", async () => {
    const map = new ActorMap((_, context) => new Puppet(context));
    const owner = ownerOf(map);
    await map.get(0).run(() => {});
    track(owner.run(() => controlOf(map.get(0)).completion));
    await flush();
    const stop = track(controlOf(owner).stop({ mode: 'abort' }));
    await advance(1);
    expect(stop.status).toBe('resolved');
  });

  it("does not dispose a watched child until its restarting owner's disposer has returned", async () => {
    const log: string[] = [];
    const [child, disposal] = [leaf(log), gate()];
    const owner = supervise(
      ({ own }) => (own(child), { crash: throws('why'), [Symbol.asyncDispose]: () => disposal.promise }),
    );
    track(controlOf(child).completion);
    await owner.crash().catch(flush);
    const stop = controlOf(owner).stop({ mode: 'abort' });
    await advance(1);
    expect(log).toEqual([]);
    disposal.open();
    await stop;
    expect(log).toEqual(['leaf disposed']);
  });
});

describe('a child that gives up', () => {
  async function duringDisposal(options?) {
    const child = fragile();
    const owner = supervise(
      ({ own }) => (own(child), { [Symbol.asyncDispose]: () => child.run(throws('why')).catch(flush) }),
      options,
    );
    await flush();
    await controlOf(owner).stop();
    return controlOf(owner).stats();
  }

  it("during its owner's disposal is reported, and is not a crash", async () => {
    const onError = vi.fn();
    const { restarts } = await duringDisposal({ onError });
    expect([onError.mock.calls, restarts]).toEqual([[['why']], 0]);
  });

  it("during its owner's disposal raises no unhandled rejection", async () => {
    expect(await unhandledDuring(duringDisposal)).toEqual([]);
  });

  it("during its owner's abort is reported, and is not a crash", async () => {
    const onError = vi.fn();
    const child = fragile();
    const owner = ownerOf(child, [], { onError });
    track(child.run(({ call }) => untilAborted(call).catch(throws('why'))));
    track(owner.run(() => controlOf(child).completion.catch(flush)));
    await flush();
    track(controlOf(owner).stop({ mode: 'abort' }));
    const completion = track(controlOf(owner).completion);
    await advance(1);
    await flush();
    expect([onError.mock.calls, completion.status]).toEqual([[['why']], 'resolved']);
  });

  it.each(['supervise', 'ActorMap'])('just after a sibling is the same crash, under %s', async (kind) => {
    const owner = KINDS[kind]!(puppet);
    const children = await owner.run(({ own }) => [own(fragile()), own(fragile())]);
    const busy = gate();
    track(owner.run(() => busy.promise));
    const unhandled = await unhandledDuring(async () => {
      for (const child of children) await child.run(throws('why')).catch(flush);
    });
    busy.open();
    await owner.run(() => {});
    expect([unhandled, controlOf(owner).stats().restarts]).toEqual([[], 1]);
  });
});

describe('defer', () => {
  it("runs after the object's disposer, in reverse order among the owned resources, and is awaited", async () => {
    const log: string[] = [];
    const ref = actor(({ own, defer }) => {
      defer(() => log.push('first'));
      own({ [Symbol.dispose]: () => void log.push('second') });
      defer(() => sleep(10).then(() => log.push('third')));
      return { [Symbol.dispose]: () => void log.push('object') };
    });
    const stopped = controlOf(ref).stop();
    await advance(10);
    await stopped;
    expect(log).toEqual(['object', 'third', 'second', 'first']);
  });

  it.each(['drain', 'abort'] as const)(
    'runs each time that it was given, with no arguments (%s)',
    async (mode) => {
      const cleanup = vi.fn();
      await controlOf(actor(({ defer }) => (defer(cleanup), defer(cleanup), {}))).stop({ mode });
      expect(cleanup.mock.calls).toEqual([[], []]);
    },
  );

  it('runs before a restart builds the next object', async () => {
    const log: string[] = [];
    const ref = supervise(({ defer }) => {
      log.push('built');
      defer(() => log.push('cleaned up'));
      return { crash: throws('why'), ping() {} };
    });
    await ref.crash().catch(() => ref.ping());
    expect(log).toEqual(['built', 'cleaned up', 'built']);
  });

  it('gives its error to the caller of stop, and lets the other cleanups run', async () => {
    const cleanup = vi.fn();
    const ref = actor(({ defer }) => (defer(cleanup), defer(throws('why')), {}));
    await expect(controlOf(ref).stop()).rejects.toBe('why');
    expect(cleanup).toHaveBeenCalledOnce();
  });

  it('calls the function at once, and throws, if the object has ended', async () => {
    const cleanup = vi.fn();
    const ref = actor(puppet);
    const defer = await ref.run((context) => context.defer);
    await controlOf(ref).stop();
    expect(() => defer(cleanup)).toThrow(/^defer on .* was stopped/);
    expect(cleanup).toHaveBeenCalledOnce();
  });

  it('refuses a cleanup that is not a function', () => {
    expect(() => actor(({ defer }) => (defer(1 as never), {}))).toThrow(/cleanup must be a function/);
  });
});
