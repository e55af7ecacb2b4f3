import { actor, type ActorContext, controlOf, StoppedError, supervise } from 'millrace';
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

const puppet = (context) => new Puppet(context);
const ended = (verb: string) => `${verb} on "a" failed because its object has ended`;
const stopped = (verb: string) => `${verb} on "a" failed because it was stopped`;

/**
 * A supervisor that has restarted once, and the context of its first object, which that object never used.
 */
async function restarted(options?) {
  const ref = supervise(puppet, { name: 'a', ...options });
  const old: ActorContext<Puppet> = (await ref.run((context) => [context]))[0];
  await ref.run(throws('why')).catch(flush);
  return { ref, old };
}

describe('the context of an object that has been replaced', () => {
  it("does not give the next object's call", async () => {
    const { ref, old } = await restarted();
    expect(await ref.run(() => old.call.signal)).toBe(old.signal);
  });

  it('sets no timer', async () => {
    const { old } = await restarted();
    old.after(1, () => {});
    expect(vi.getTimerCount()).toBe(0);
  });

  it("refuses to spawn a task, while the next object's context can", async () => {
    const { ref, old } = await restarted();
    expect(await ref.run(({ spawn }) => spawn(() => 'ran'))).toBe('ran');
    await expect(old.spawn(() => 'ran')).rejects.toThrow(ended('spawn'));
  });

  it('raises no unhandled rejection for a task that it refuses', async () => {
    const { old } = await restarted();
    expect(await unhandledDuring(() => void old.spawn(() => {}))).toEqual([]);
  });

  it('disposes a resource given to own at once, and reports a failure of that disposal', async () => {
    const onError = vi.fn();
    const { old } = await restarted({ onError });
    expect(() => old.own({ [Symbol.dispose]: throws('stuck') })).toThrow(ended('own'));
    await flush();
    expect(onError.mock.calls).toEqual([['stuck']]);
  });

  it('is not reached by a later abort', async () => {
    const { ref, old } = await restarted();
    const stop = controlOf(ref).stop({ mode: 'abort' });
    expect(old.signal.aborted).toBe(false);
    await stop;
  });
});

describe('a stopping object', () => {
  it('sets no timer in a call that the drain runs', async () => {
    const ref = actor(puppet);
    const timers = ref.run(({ after }) => (after(1, () => {}), vi.getTimerCount()));
    await controlOf(ref).stop();
    expect(await timers).toBe(0);
  });

  it.each([true, false])('spawns nothing in its disposer (context used before: %s)', async (used) => {
    const task = vi.fn();
    let result;
    const ref = actor(
      (context) => {
        if (used) context.signal.throwIfAborted();
        return { [Symbol.dispose]: () => void (result = track(context.spawn(task))) };
      },
      { name: 'a' },
    );
    await controlOf(ref).stop();
    expect([task.mock.calls, result.error.message]).toEqual([[], stopped('spawn')]);
  });

  it('spawns nothing once it is aborted', async () => {
    const task = vi.fn();
    const ref = actor(puppet, { name: 'a' });
    const call = track(ref.run(({ call: turn, spawn }) => untilAborted(turn).catch(() => spawn(task))));
    await flush();
    await controlOf(ref).stop({ mode: 'abort' });
    expect([task.mock.calls, call.error.message]).toEqual([[], stopped('ask')]);
  });

  it('is disposed only after a concurrent call, though it has no context', async () => {
    const [read, disposed] = [gate(), vi.fn()];
    const ref = actor({ read: () => read.promise, [Symbol.dispose]: disposed }, { concurrent: ['read'] });
    track(ref.read());
    const stop = controlOf(ref).stop();
    await flush();
    expect(disposed).not.toHaveBeenCalled();
    read.open();
    await stop;
    expect(disposed).toHaveBeenCalledOnce();
  });
});

describe('the reason of an abort', () => {
  it('names a task if no call was running', async () => {
    const ref = actor(puppet, { name: 'a' });
    const signal = await ref.run((context) => context.signal);
    await controlOf(ref).stop({ mode: 'abort' });
    expect(signal.reason.message).toBe(stopped('a task'));
  });

  it('names the start if the factory was running', async () => {
    let signal!: AbortSignal;
    const ref = supervise((context) => untilAborted({ signal: (signal = context.signal) }).then(() => ({})), {
      name: 'a',
    });
    await flush();
    await controlOf(ref).stop({ mode: 'abort' });
    expect(signal.reason.message).toBe(stopped('start'));
  });

  it('tells a task, a concurrent call and an iteration that a restart has ended their object', async () => {
    class Streamer extends Puppet {
      async *count() {
        for (;;) yield 1;
      }
    }
    const ref = supervise((context) => new Streamer(context), {
      name: 'a',
      concurrent: ['other'],
      stepwise: ['count'],
    });
    const task = await ref.run(({ spawn }) => track(spawn(untilAborted)));
    const call = track(ref.other((context) => untilAborted(context.call)));
    const numbers = await ref.count();
    await numbers.next();
    await ref.run(throws('why')).catch(flush);
    expect([task.error.message, call.error.message]).toEqual([ended('spawn'), ended('ask')]);
    await expect(numbers.next()).rejects.toThrow(ended('next'));
  });
});

describe('a call on self that is queued at a crash', () => {
  it('goes to the next object, if the old object has nothing to wait for', async () => {
    const ref = supervise(puppet);
    let call;
    await ref.run(({ self }) => ((call = track(self.run(() => 'next'))), throws('why')())).catch(flush);
    expect(call.value).toBe('next');
  });

  it('is refused if a concurrent call may be waiting for it', async () => {
    const ref = supervise(puppet, { name: 'a', concurrent: ['other'] });
    const crash = gate();
    track(ref.run(() => crash.promise));
    const call = track(ref.other(({ self }) => self.run(() => 'next')));
    await flush();
    crash.fail('why');
    await flush();
    expect(call.error.message).toBe(ended('ask'));
  });
});

describe('a spawned task', () => {
  const refusal = new StoppedError('another actor was stopped');
  const failsOnAbort = (error: unknown) => (context) => untilAborted(context).catch(throws(error));

  async function spawning(task) {
    const onError = vi.fn();
    const ref = supervise(puppet, { onError });
    await ref.run(({ spawn }) => void spawn(task));
    await flush();
    const outcome = () => {
      const { failed, restarts } = controlOf(ref).stats();
      return { errors: onError.mock.calls.flat(), failed, restarts };
    };
    return { ref, outcome };
  }

  it('has not failed if it ends with an AbortError as its object ends', async () => {
    const { ref, outcome } = await spawning(failsOnAbort(new DOMException('', 'AbortError')));
    await controlOf(ref).stop();
    expect(outcome()).toEqual({ errors: [], failed: 0, restarts: 0 });
  });

  it('has not failed if it is refused during a drain', async () => {
    const [work, busy] = [gate(), gate()];
    const { ref, outcome } = await spawning(() => work.promise);
    track(ref.run(() => busy.promise));
    const stop = controlOf(ref).stop();
    work.fail(refusal);
    await flush();
    busy.open();
    await stop;
    expect(outcome()).toEqual({ errors: [], failed: 0, restarts: 0 });
  });

  it('has not failed if it is refused during a restart', async () => {
    const { ref, outcome } = await spawning(failsOnAbort(refusal));
    await ref.run(throws('why')).catch(flush);
    expect(outcome()).toEqual({ errors: [], failed: 1, restarts: 1 });
  });

  it('has crashed if it is refused while its object lives on', async () => {
    const { outcome } = await spawning(() => Promise.reject(refusal));
    expect(outcome()).toEqual({ errors: [refusal], failed: 1, restarts: 1 });
  });

  it('has failed, but causes no restart, if it throws a new error as its object ends', async () => {
    const { ref, outcome } = await spawning(failsOnAbort('news'));
    await controlOf(ref).stop();
    expect(outcome()).toEqual({ errors: ['news'], failed: 1, restarts: 0 });
  });

  it('gives its result however deeply it is nested in others', async () => {
    const nest = (spawn, depth: number) => (depth === 0 ? 'innermost' : spawn(() => nest(spawn, depth - 1)));
    const result = track(actor(puppet).run(({ spawn }) => nest(spawn, 100)));
    await flush();
    expect(result.value).toBe('innermost');
  });
});

describe('a timer', () => {
  it('ticks once in each period from when it was set', async () => {
    const start = Date.now();
    const times: number[] = [];
    const ref = actor(({ every }) => (every(10, () => times.push(Date.now() - start)), {}));
    await advance(35);
    await controlOf(ref).stop();
    expect(times).toEqual([10, 20, 30]);
  });

  it('can be disposed twice', async () => {
    const task = vi.fn();
    const timer = await actor(puppet).run(({ after }) => after(1, task));
    timer[Symbol.dispose]();
    timer[Symbol.dispose]();
    await advance(1);
    expect(task).not.toHaveBeenCalled();
  });

  it('has failed if a stopped actor refuses its task', async () => {
    const onError = vi.fn();
    const other = actor(puppet);
    await controlOf(other).stop();
    actor(({ after }) => (after(1, () => other.run(() => {})), {}), { onError });
    await advance(1);
    expect(onError.mock.calls).toEqual([[expect.any(StoppedError)]]);
  });

  it('has failed if its task throws a new error during an abort', async () => {
    const onError = vi.fn();
    const ref = actor(({ after }) => (after(1, (tick) => untilAborted(tick).catch(throws('news'))), {}), {
      onError,
    });
    await advance(1);
    await controlOf(ref).stop({ mode: 'abort' });
    expect(onError.mock.calls).toEqual([['news']]);
  });
});
