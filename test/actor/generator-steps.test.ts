// What `next`, `return` and `throw` give a generator's reader, and where the generator's failures are
// reported.
import { AsyncLocalStorage } from 'node:async_hooks';
import { actor, ActorMap, controlOf, sleep, StoppedError, supervise } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { Puppet } from '../support/actors.js';
import { advance, flush, gate, throws, track, unhandledDuring, useFakeTime } from '../support/async.js';

useFakeTime();

const puppet = (options) => actor((context) => new Puppet(context), options);
const supervised = (options) => supervise((context) => new Puppet(context), options);
const CONCURRENT = { concurrent: ['other'] } as const;
const STEPWISE = { stepwise: ['other'] } as const;

const counting = (onClose = () => {}) =>
  function* () {
    try {
      for (let count = 1; ; count++) yield count;
    } finally {
      onClose();
    }
  };

const waitingFor = (promise: Promise<unknown>) =>
  async function* () {
    yield await promise;
  };

async function* waitingForAbort({ call }) {
  yield await sleep(Infinity, call);
}

async function occupy(ref) {
  const turn = gate();
  track(ref.run(() => turn.promise));
  await flush();
  return turn;
}

it.each([
  ['next', () => [1, 2].values()],
  ['throw', () => Object.assign([1, 2], { throw() {} })],
])('does not treat an iterable that has only %s as a generator', async (_, make) => {
  const iterable = make();
  expect(await puppet(CONCURRENT).other(() => iterable)).toBe(iterable);
  await expect(puppet(STEPWISE).other(() => iterable)).rejects.toThrow(
    'stepwise must name generator methods of Puppet, got "other"',
  );
});

describe.each(['concurrent', 'stepwise'])('a %s generator', (mode) => {
  const listed = { [mode]: ['other'] };

  it('behaves like a native generator once it has been closed', async () => {
    const iterator = await puppet(listed).other(counting());
    await iterator.next();
    expect(await iterator.return('first')).toEqual({ value: 'first', done: true });
    expect(await iterator.return('second')).toEqual({ value: 'second', done: true });
    expect(await iterator.next('ignored')).toEqual({ value: undefined, done: true });
    await expect(iterator.throw('mine')).rejects.toBe('mine');
  });

  it.each([
    ['the value passed to next', 'next', 'given'],
    ['its own error in response to throw()', 'throw', 'own'],
  ])('crashes its supervisor if it throws %s', async (_, verb, expected) => {
    const ref = supervised(listed);
    const iterator = await ref.other(function* () {
      let error;
      try {
        error = yield;
      } catch {
        error = 'own';
      }
      throw error;
    });
    await iterator.next();
    await expect(iterator[verb]('given')).rejects.toBe(expected);
    expect(controlOf(ref).stats()).toMatchObject({ failed: 1, restarts: 1 });
  });

  it('fails only its reader in an actor with no supervisor', async () => {
    const ref = puppet(listed);
    const iterator = await ref.other(waitingFor(Promise.resolve()));
    const failing = await ref.other(async function* () {
      yield throws('why')();
    });
    expect(await unhandledDuring(() => expect(failing.next()).rejects.toBe('why'))).toEqual([]);
    expect(await iterator.next()).toEqual({ done: false });
  });

  it('rejects with the first reason for which it was aborted', async () => {
    const [ref, caller, held] = [puppet(listed), new AbortController(), gate()];
    const iterator = await controlOf(ref).with(caller).other(waitingFor(held.promise));
    track(iterator.next());
    await flush();
    caller.abort('gone');
    const stopped = controlOf(ref).stop({ mode: 'abort' });
    held.open();
    await stopped;
    await expect(iterator.next()).rejects.toBe('gone');
  });

  it('names next in the error for a step after its object has ended', async () => {
    const ref = supervised({ ...listed, name: 'feed' });
    const iterator = await ref.other(counting());
    await ref.run(throws('why')).catch(flush);
    await expect(iterator.next()).rejects.toThrow('next on "feed" failed because its object has ended');
  });

  it('rejects a step that an abort listener on its signal requests', async () => {
    const caller = new AbortController();
    const steps: unknown[] = [];
    caller.signal.addEventListener('abort', () => steps.push(track(iterator.next())));
    const advanced = vi.fn();
    const iterator = await controlOf(puppet(listed))
      .with(caller)
      .other(function* () {
        for (;;) yield advanced();
      });
    await iterator.next();
    caller.abort('gone');
    await flush();
    expect(steps).toEqual([{ status: 'rejected', error: 'gone' }]);
    expect(advanced).toHaveBeenCalledOnce();
  });

  it('has no Symbol.iterator if it is async', async () => {
    const iterator = await puppet(listed).other(async function* () {});
    expect([Symbol.asyncIterator in iterator, Symbol.iterator in iterator]).toEqual([true, false]);
  });
});

describe('a stepwise generator', () => {
  it('waits behind the running call to close, whatever its timeout', async () => {
    const [ref, closed] = [puppet(STEPWISE), vi.fn()];
    const iterator = await controlOf(ref).with({ timeout: 10 }).other(counting(closed));
    await iterator.next();
    const turn = await occupy(ref);
    const left = track(iterator.return('bye'));
    await advance(100);
    expect(left.status).toBe('pending');
    turn.open();
    await flush();
    expect([left.value, closed.mock.calls.length]).toEqual([{ value: 'bye', done: true }, 1]);
  });

  it('does not queue a call to close after it has thrown', async () => {
    const ref = puppet(STEPWISE);
    const iterator = await ref.other(function* () {
      yield throws('why')();
    });
    await expect(iterator.next()).rejects.toBe('why');
    await flush();
    expect(controlOf(ref).stats()).toMatchObject({ handled: 2, failed: 1 });
  });

  it('lets its readers return during a drain, and is closed when its object ends', async () => {
    const [ref, closed, caller] = [puppet(STEPWISE), vi.fn(), new AbortController()];
    const iterator = await ref.other(counting(closed));
    const aborted = await controlOf(ref).with(caller).other(counting(closed));
    await Promise.all([iterator.next(), aborted.next()]);
    const turn = await occupy(ref);
    const stopped = controlOf(ref).stop();
    expect(await iterator.return('bye')).toEqual({ value: 'bye', done: true });
    await expect(iterator.next()).rejects.toBeInstanceOf(StoppedError);
    caller.abort();
    expect(closed).not.toHaveBeenCalled();
    const { handled } = controlOf(ref).stats();
    turn.open();
    await stopped;
    expect([closed.mock.calls.length, controlOf(ref).stats().handled]).toEqual([2, handled + 1]);
  });

  it("is closed outside the reader's async context after an abort, if its actor has no factory", async () => {
    const [storage, caller, seen] = [new AsyncLocalStorage(), new AbortController(), [] as unknown[]];
    const ref = actor({ count: counting(() => void seen.push(storage.getStore())) }, { stepwise: ['count'] });
    await storage.run('reader', async () => {
      const iterator = await controlOf(ref).with(caller).count();
      await Promise.resolve(iterator.next());
      caller.abort();
    });
    await flush();
    expect(seen).toEqual([undefined]);
  });
});

describe('a concurrent generator', () => {
  it('has its signal aborted by a return, which ends the pending step', async () => {
    const ref = puppet(CONCURRENT);
    let signal!: AbortSignal;
    const iterator = await ref.other((context) => (({ signal } = context.call), waitingForAbort(context)));
    const step = iterator.next();
    expect(await iterator.return('bye')).toEqual({ value: 'bye', done: true });
    expect(await step).toEqual({ value: undefined, done: true });
    expect(signal.reason.message).toBe('next on Puppet failed because its object has ended');
    expect(controlOf(ref).stats().failed).toBe(0);
  });

  it('has its signal aborted at once by an abort that is waiting for the running call', async () => {
    const ref = puppet(CONCURRENT);
    const step = track((await ref.other(waitingForAbort)).next());
    await occupy(ref);
    track(controlOf(ref).stop({ mode: 'abort' }));
    await flush();
    expect(step.error).toBeInstanceOf(StoppedError);
  });

  it('rejects a pending step that rethrows the abort of a drain', async () => {
    const ref = puppet(CONCURRENT);
    const step = track((await ref.other(waitingForAbort)).next());
    await controlOf(ref).stop();
    expect(step.error).toBeInstanceOf(StoppedError);
    expect(controlOf(ref).stats().failed).toBe(0);
  });

  it('gives its reader its own error after an abort, without counting a crash', async () => {
    const ref = supervised(CONCURRENT);
    const iterator = await ref.other(async function* ({ call }) {
      yield await sleep(Infinity, call).catch(throws('own'));
    });
    const step = track(iterator.next());
    await controlOf(ref).stop();
    expect(step.error).toBe('own');
    expect(controlOf(ref).stats()).toMatchObject({ failed: 1, restarts: 0 });
  });

  it('rejects with the abort reason if its object ended before the method returned', async () => {
    const [ref, held] = [supervised(CONCURRENT), gate()];
    let signal!: AbortSignal;
    const call = ref.other((context) => (({ signal } = context.call), held.promise.then(counting())));
    await flush();
    await ref.run(throws('why')).catch(flush);
    held.open();
    await expect((await call).next()).rejects.toBe(signal.reason);
  });

  describe.each([
    ['a step that has timed out', 'step'],
    ['its cleanup after a timeout', 'closing'],
  ])('that fails in %s', (_, where) => {
    async function failLate(options) {
      const held = gate();
      const iterator = await controlOf(puppet({ ...CONCURRENT, ...options }))
        .with({ timeout: 10 })
        .other(async function* () {
          await held.promise;
          if (where === 'step') throw 'late';
          yield* counting(throws('late'))();
        });
      const step = track(iterator.next());
      await advance(10);
      expect(step.error.message).toBe('next on Puppet timed out after 10 ms');
      return unhandledDuring(() => held.open());
    }

    it('reports the failure to onError', async () => {
      const onError = vi.fn();
      await failLate({ onError });
      expect(onError.mock.calls).toEqual([['late']]);
    });

    it('raises no unhandled rejection without onError', async () => {
      expect(await failLate({})).toEqual([]);
    });
  });

  it('is closed once, and a stop waits for a close that its reader began', async () => {
    const [ref, closing] = [puppet(CONCURRENT), gate()];
    const close = vi.fn(() => closing.promise);
    const iterator = await ref.other(({ call }) => ({
      next: () => sleep(Infinity, call),
      return: close,
      throw() {},
      [Symbol.asyncIterator]() {},
    }));
    track(iterator.next());
    const left = track(iterator.return());
    await flush();
    const stopped = track(controlOf(ref).stop());
    await flush();
    expect(stopped.status).toBe('pending');
    closing.fail('why');
    await flush();
    expect([left.error, stopped.status, close.mock.calls.length]).toEqual(['why', 'resolved', 1]);
  });
});

describe('a concurrent generator that is read by for…of', () => {
  it.each([
    ['ends', () => {}, undefined],
    ['throws', throws('why'), 'why'],
  ])('keeps its key alive until it %s', async (_, last, expected) => {
    const map = new ActorMap((_key, context) => new Puppet(context), { ...CONCURRENT, idleTimeout: 100 });
    const iterable = await map.get(0).other(function* () {
      yield 1;
      last();
    });
    const iterator = iterable[Symbol.iterator]();
    iterator.next();
    await advance(1000);
    expect(map.has(0)).toBe(true);
    let thrown;
    try {
      iterator.next();
    } catch (error) {
      thrown = error;
    }
    await advance(100);
    expect([thrown, map.has(0)]).toEqual([expected, false]);
  });

  it('is closed by a reader that stops early', async () => {
    const closed = vi.fn();
    const [first, second] = await puppet(CONCURRENT).other(counting(closed));
    expect([first, second, closed.mock.calls.length]).toEqual([1, 2, 1]);
  });

  it('does not start once its signal has aborted', async () => {
    const caller = new AbortController();
    const iterable = await controlOf(puppet(CONCURRENT)).with(caller).other(counting());
    caller.abort(new Error('gone'));
    expect(() => iterable[Symbol.iterator]().next()).toThrow('gone');
  });
});
