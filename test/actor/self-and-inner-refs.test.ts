// An object's own `self`, and an actor whose target is another actor's ref.
import { actor, type ActorRef, ActorMap, controlOf, sleep, StoppedError, supervise } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { KINDS, Puppet } from '../support/actors.js';
import { flush, gate, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

const supervised = (options = {}) => supervise((context) => new Puppet(context), options);
const selfOf = (ref: ActorRef<Puppet>): Promise<ActorRef<Puppet>> => ref.run(({ self }) => self);
const crash = (ref: ActorRef<Puppet>) => ref.run(throws('why')).catch(flush);
const restartsOf = (ref: ActorRef<Puppet>) => controlOf(ref).stats().restarts;

describe('self', () => {
  it.each(Object.entries(KINDS))("takes a tell, and has the actor's stats, in %s", async (_, make) => {
    const ref = make((context) => new Puppet(context));
    const [control, told] = [controlOf(await selfOf(ref)), vi.fn()];
    await control.tell.run(told);
    await flush();
    expect(told).toHaveBeenCalledOnce();
    expect(control.stats()).toEqual({ ...controlOf(ref).stats(), handled: 2 });
  });

  it('refuses asks and tells while a restart waits for a task', async () => {
    const [ref, task] = [supervised({ name: 'db' }), gate()];
    const self = await ref.run((context) => (void context.spawn(() => task.promise), context.self));
    await crash(ref);
    const calls = [track(self.run(() => {})), track(controlOf<Puppet>(self).tell.run(() => {}))];
    await flush();
    expect(calls.map(({ error }) => error?.message)).toEqual([
      'ask on "db" failed because its object has ended',
      'tell on "db" failed because its object has ended',
    ]);
  });

  it('of an object that has ended calls the next object, while that object runs a concurrent call', async () => {
    const ref = supervised({ concurrent: ['other'] });
    const self = await selfOf(ref);
    await crash(ref);
    track(ref.other(() => gate().promise));
    await flush();
    expect(await self.run(() => 'ran')).toBe('ran');
  });

  it('can be owned by a child, and the stop does not wait for itself', async () => {
    const log: string[] = [];
    const parent = actor((context) => new Puppet(context, log, 'parent'));
    await parent.run(({ own, self }) =>
      own(actor((context) => (context.own(self), new Puppet(context, log, 'child')))),
    );
    const stopped = track(controlOf(parent).stop());
    await flush();
    expect([stopped.status, log]).toEqual(['resolved', ['parent disposed', 'child disposed']]);
  });
});

describe('a target that is a ref', () => {
  it('is aborted if it arrives after an abort', async () => {
    const [inner, built] = [supervised(), gate<ActorRef<Puppet>>()];
    const call = track(inner.run(({ call }) => sleep(Infinity, call)));
    const outer = supervise(() => built.promise);
    await flush();
    const stopped = track(controlOf(outer).stop({ mode: 'abort' }));
    built.open(inner);
    await flush();
    expect(call.error).toBeInstanceOf(StoppedError);
    expect(stopped.status).toBe('resolved');
  });

  it('has its restarts, including earlier restarts, counted by the first actor that wraps it', async () => {
    const inner = supervised();
    await crash(inner);
    const [first, second] = [actor(inner), actor(inner)];
    await crash(inner);
    expect([inner, first, second].map(restartsOf)).toEqual([2, 2, 0]);
  });

  it('may be the ref of a key that has no actor yet', async () => {
    const map = new ActorMap((_, context) => new Puppet(context));
    expect(await actor(map.get(0)).run(() => 'ran')).toBe('ran');
  });

  it("does not add its restarts to the wrapper's count if it is the ref of a key", async () => {
    const key = new ActorMap(() => supervised()).get(0);
    await crash(key);
    expect([key, actor(key)].map(restartsOf)).toEqual([1, 0]);
  });

  it('keeps the signal that it was given', async () => {
    const caller = new AbortController();
    const outer = actor(controlOf(supervised()).with(caller));
    const call = track(outer.run(() => gate().promise));
    await flush();
    caller.abort('gone');
    await flush();
    expect(call.error).toBe('gone');
  });

  it('does not have a tell counted as dropped once it has started', async () => {
    const control = controlOf(actor(supervised()));
    await control.tell.run(({ call }) => sleep(Infinity, call));
    await flush();
    await control.stop({ mode: 'abort' });
    expect(control.stats()).toMatchObject({ dropped: 0, handled: 1 });
  });
});

it.each([new Error('own'), null])('reports a task that answers a stop by throwing %o', async (error) => {
  const onError = vi.fn();
  const ref = supervised({ onError });
  await ref.run(({ spawn }) => void spawn((task) => sleep(Infinity, task).catch(throws(error))));
  await controlOf(ref).stop();
  expect(onError.mock.calls).toEqual([[error]]);
});
