// When the call of a `concurrent` method is accepted, and when it starts.
import {
  actor,
  ActorMap,
  controlOf,
  PauseTokenSource,
  StoppedError,
  supervise,
  TimeoutError,
} from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { Puppet } from '../support/actors.js';
import { advance, flush, gate, microtasks, range, spendSlice, track, useFakeTime } from '../support/async.js';

useFakeTime();

const CONCURRENT = { concurrent: ['other'] } as const;
const nothing = () => {};

async function paused() {
  const pause = new PauseTokenSource();
  const ref = actor((context) => new Puppet(context), { ...CONCURRENT, capacity: 1, pause: pause.token });
  await pause.pause();
  const control = controlOf(ref);
  const tell = (options = {}, task: () => unknown = nothing) =>
    track(controlOf(control.with(options)).tell.other(task));
  return { pause, ref, control, tell };
}

describe('with a timeout of 0', () => {
  it('an ask runs if it can start, and is refused at once if it cannot', async () => {
    const { pause, control } = await paused();
    const eager = control.with({ timeout: 0 });
    const refused = track(eager.other(nothing));
    await flush();
    expect(refused.error).toBeInstanceOf(TimeoutError);
    pause.resume();
    expect(await eager.other(() => 'ran')).toBe('ran');
  });

  it('a tell is refused at once while there is no room', async () => {
    const { tell } = await paused();
    const tells = [tell({ timeout: 0 }), tell({ timeout: 0 })];
    await flush();
    expect(tells.map(({ status }) => status)).toEqual(['resolved', 'rejected']);
    expect(tells[1]!.error).toBeInstanceOf(TimeoutError);
  });

  it('a tell does not overtake a blocked tell when a pause ends', async () => {
    const { pause, control, tell } = await paused();
    const caller = new AbortController();
    track(control.with(caller).other(nothing));
    caller.abort();
    const earlier = [tell(), tell()];
    pause.resume();
    const eager = tell({ timeout: 0 });
    await flush();
    expect(earlier.map(({ status }) => status)).toEqual(['resolved', 'resolved']);
    expect(eager.error).toBeInstanceOf(TimeoutError);
  });
});

describe('during a pause', () => {
  it('an ask takes none of the room for tells', async () => {
    const { ref, control, tell } = await paused();
    track(ref.other(nothing));
    const told = tell();
    await flush();
    expect([told.status, control.stats().waiting]).toEqual(['resolved', 1]);
  });

  it('a tell that has timed out does not block later tells', async () => {
    const { pause, tell } = await paused();
    tell();
    const blocked = tell({ timeout: 10 });
    await advance(10);
    expect(blocked.error).toBeInstanceOf(TimeoutError);
    pause.resume();
    const eager = tell({ timeout: 0 });
    await flush();
    expect(eager.status).toBe('resolved');
  });

  it('a blocked tell resolves when it starts, and then does not block later tells', async () => {
    const { pause, control, tell } = await paused();
    tell();
    const blocked = tell({}, () => gate().promise);
    await flush();
    expect(blocked.status).toBe('pending');
    pause.resume();
    await flush();
    expect([blocked.status, control.stats().running]).toEqual(['resolved', 1]);
    const eager = tell({ timeout: 0 });
    await flush();
    expect(eager.status).toBe('resolved');
  });

  it('an abort counts the accepted tells as dropped, and rejects the rest', async () => {
    const { control, tell } = await paused();
    tell();
    const blocked = tell();
    await control.stop({ mode: 'abort' });
    expect(blocked.error).toBeInstanceOf(StoppedError);
    expect(control.stats()).toMatchObject({ dropped: 1, handled: 0, waiting: 0 });
  });

  it('the actor waits on the pause token only while a call is waiting', async () => {
    const { pause, control } = await paused();
    const call = track(control.with({ timeout: 10 }).other(nothing));
    await flush();
    expect(pause.stats().waiting).toBe(1);
    await advance(10);
    expect(call.error).toBeInstanceOf(TimeoutError);
    expect(pause.stats().waiting).toBe(0);
  });

  it('a key whose only call gives up becomes idle again', async () => {
    const pause = new PauseTokenSource();
    const options = { ...CONCURRENT, idleTimeout: 100, pause: pause.token };
    const map = new ActorMap((_, context) => new Puppet(context), options);
    await map.get(0).other(nothing);
    await pause.pause();
    track(controlOf(map.get(0)).with({ timeout: 500 }).other(nothing));
    await advance(500);
    pause.resume();
    expect(map.has(0)).toBe(true);
    await advance(100);
    expect(map.has(0)).toBe(false);
  });

  it('of an inner actor, the outer actor forwards one call and queues the rest', async () => {
    const { pause, ref } = await paused();
    pause.resume();
    const outer = actor(ref, CONCURRENT);
    await outer.other(nothing);
    await pause.pause();
    const calls = range(3).map((index) => outer.other(() => index));
    await flush();
    expect(controlOf(outer).stats()).toMatchObject({ running: 1, waiting: 2 });
    pause.resume();
    expect(await Promise.all(calls)).toEqual([0, 1, 2]);
  });
});

describe('calls that were made together', () => {
  const setUp = () => actor((context) => new Puppet(context), CONCURRENT);

  it('yield to the event loop once a call has used up the time slice', async () => {
    const [ref, second] = [setUp(), vi.fn()];
    await flush();
    const calls = [ref.other(spendSlice), ref.other(second)];
    await microtasks(20);
    expect(second).not.toHaveBeenCalled();
    await Promise.all(calls);
    expect(second).toHaveBeenCalledOnce();
  });
});

it('refuses a call on `self` that would wait for the next object, but accepts a call from outside', async () => {
  const ref = supervise((context) => new Puppet(context), CONCURRENT);
  const calls: unknown[] = [];
  const crash = ref.run(({ self, own }) => {
    own({ [Symbol.dispose]: nothing });
    calls.push(track(self.other(() => 'ran')), track(ref.other(() => 'ran')));
    throw new Error('why');
  });
  await crash.catch(flush);
  expect(calls).toEqual([
    { status: 'rejected', error: expect.any(StoppedError) },
    { status: 'resolved', value: 'ran' },
  ]);
});

it('counts the calls of a concurrent method as handled', async () => {
  const ref = actor((context) => new Puppet(context), CONCURRENT);
  await Promise.all([ref.other(nothing), ref.other(nothing)]);
  await flush();
  expect(controlOf(ref).stats().handled).toBe(2);
});
