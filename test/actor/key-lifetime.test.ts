import { createHook } from 'node:async_hooks';
import { ActorMap, controlOf, sleep, StoppedError, supervise } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { Puppet } from '../support/actors.js';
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

const puppet = (_, context) => new Puppet(context);
const fragile = () => supervise((context) => new Puppet(context), { maxRestarts: 0 });

/** Makes the key's object own `resource` and a supervised child, and then makes that child give up. */
async function crash(ref, resource: Disposable | AsyncDisposable = { [Symbol.dispose]() {} }) {
  const [child] = await ref.run(({ own }) => [own(fragile()), own(resource)]);
  await child.run(throws('why')).catch(flush);
}

it('omits a stopping key from keys()', async () => {
  const map = new ActorMap(puppet);
  for (const key of ['a', 'b']) await map.get(key).run(() => {});
  const stop = controlOf(map.get('a')).stop();
  expect(map.keys()).toEqual(['b']);
  await stop;
});

it('counts the tells that an abort discards', async () => {
  const map = new ActorMap(puppet);
  for (const key of ['a', 'b']) track(controlOf(map.get(key)).tell.run(() => {}));
  await map.stop({ mode: 'abort' });
  expect(map.stats().dropped).toBe(2);
});

describe('the idle timeout', () => {
  it('keeps no process alive', async () => {
    vi.useRealTimers();
    const idleTimeout = 1_234_567;
    const timers: any[] = [];
    const hook = createHook({
      init: (_id, type, _trigger, timer) => type === 'Timeout' && timers.push(timer),
    });
    await using map = new ActorMap(puppet, { idleTimeout });
    hook.enable();
    await map
      .get(0)
      .run(() => {})
      .then(flush)
      .finally(() => hook.disable());
    const idleTimers = timers.filter((timer) => timer['_idleTimeout'] === idleTimeout);
    expect(idleTimers.map((timer) => timer.hasRef())).toEqual([false]);
  });

  it('is not delayed by disposing a keepAlive twice', async () => {
    const map = new ActorMap(puppet, { idleTimeout: 100 });
    const hold = await map.get(0).run(({ keepAlive }) => keepAlive());
    hold[Symbol.dispose]();
    await advance(50);
    hold[Symbol.dispose]();
    await advance(50);
    expect(map.has(0)).toBe(false);
  });

  it('is not delayed by disposing the keepAlive of an object that has ended', async () => {
    const map = new ActorMap(() => supervise((context) => new Puppet(context)), { idleTimeout: 100 });
    const hold = await map.get(0).run(({ keepAlive }) => keepAlive());
    await map.get(0).run(throws('why')).catch(flush);
    await advance(50);
    hold[Symbol.dispose]();
    await advance(50);
    expect(map.has(0)).toBe(false);
  });

  it("is not delayed by a restart of the key's supervisor", async () => {
    const map = new ActorMap(() => supervise((context) => new Puppet(context), { onError() {} }), {
      idleTimeout: 100,
    });
    await map.get(0).run(({ after }) => void after(50, throws('why')));
    await advance(50);
    await advance(50);
    expect([map.stats().restarts, map.has(0)]).toEqual([1, false]);
  });

  it('expires though slow timers keep the actor busy', async () => {
    const map = new ActorMap(puppet, { idleTimeout: 100 });
    track(
      map.get(0).run(({ every }) => {
        every(10, () => sleep(25));
        every(10, () => sleep(25));
        return sleep(20);
      }),
    );
    await advance(119);
    expect(map.has(0)).toBe(true);
    await advance(1);
    expect(map.has(0)).toBe(false);
    await advance(25);
  });
});

describe('a key that is rebuilt after a crash', () => {
  it('builds one object for a call that is made during the disposal', async () => {
    const factory = vi.fn(puppet);
    const ref = new ActorMap(factory).get(0);
    const disposal = gate();
    await crash(ref, { [Symbol.asyncDispose]: () => disposal.promise });
    const call = ref.run(() => 'served');
    disposal.open();
    expect([await call, factory.mock.calls.length]).toEqual(['served', 2]);
  });

  it("aborts the old object's concurrent calls", async () => {
    const ref = new ActorMap(puppet, { concurrent: ['other'] }).get(0);
    const call = track(ref.other((context) => untilAborted(context.call)));
    await crash(ref);
    expect(call.error).toBeInstanceOf(StoppedError);
  });

  it('reports the crash, and then a failure of the disposal', async () => {
    const onError = vi.fn();
    await crash(new ActorMap(puppet, { onError }).get(0), { [Symbol.dispose]: throws('stuck') });
    expect(onError.mock.calls).toEqual([['why'], ['stuck']]);
  });

  it('discards a queued tick if the crash comes before its first call', async () => {
    const [onError, tick] = [vi.fn(), vi.fn()];
    const map = new ActorMap(
      async (_, context) => {
        context.own(supervise(throws('down'), { maxRestarts: 0 }));
        context.after(1, tick);
        await sleep(5);
        return new Puppet(context);
      },
      { onError },
    );
    const call = track(map.get(0).run(() => {}));
    await advance(5);
    expect([call.error, onError.mock.calls, tick.mock.calls]).toEqual(['down', [['down']], []]);
    expect(map.stats()).toMatchObject({ actors: 0, queued: 0 });
  });
});

describe("a key's factory that throws", () => {
  it('fails a concurrent call that waited for it', async () => {
    const map = new ActorMap<number, Puppet>(throws('down'), { concurrent: ['other'] });
    await expect(map.get(0).other(() => {})).rejects.toBe('down');
  });

  it('is an unhandled rejection for a tell that waited for it', async () => {
    const map = new ActorMap<number, Puppet>(throws('down'));
    expect(await unhandledDuring(() => controlOf(map.get(0)).tell.run(() => {}))).toEqual(['down']);
  });

  it('is not an unhandled rejection once its caller has timed out', async () => {
    const map = new ActorMap<number, Puppet>(() => sleep(10).then(throws('down')));
    const impatient = controlOf(map.get(0)).with({ timeout: 5 });
    track(impatient.run(() => {}));
    expect(await unhandledDuring(() => advance(10))).toEqual([]);
  });

  it('has its resources disposed, and a failure of that disposal is reported', async () => {
    const onError = vi.fn();
    const map = new ActorMap<number, Puppet>(
      (_, { own }) => (own({ [Symbol.dispose]: throws('stuck') }), throws('down')()),
      { onError },
    );
    await expect(map.get(0).run(() => {})).rejects.toBe('down');
    expect(onError.mock.calls).toEqual([['stuck']]);
  });

  it('is not reported if it only rethrows an abort', async () => {
    const onError = vi.fn();
    const map = new ActorMap((_, context) => untilAborted(context).then(() => new Puppet(context)), {
      onError,
    });
    track(map.get(0).run(() => {}));
    await flush();
    await map.stop({ mode: 'abort' });
    expect(onError).not.toHaveBeenCalled();
  });
});
