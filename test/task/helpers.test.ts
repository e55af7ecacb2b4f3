import {
  AsyncEmitter,
  ChannelClosedError,
  follow,
  forget,
  outcome,
  OverflowError,
  StoppedError,
  TimeoutError,
} from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import {
  advance,
  flush,
  gate,
  microtasks,
  spendSlice,
  throws,
  track,
  unhandledDuring,
  useFakeTime,
} from '../support/async.js';

useFakeTime();

const aborted = () => AbortSignal.abort().reason;
const platformTimeout = new DOMException('', 'TimeoutError');

describe('outcome', () => {
  it.each([
    [new Error(), 'failed'],
    [undefined, 'failed'],
    [aborted(), 'cancelled'],
    [new TimeoutError(), 'timeout'],
    [platformTimeout, 'timeout'],
    [Object.assign(new Error('', { cause: platformTimeout }), { name: 'AbortError' }), 'timeout'],
    [new ChannelClosedError(), 'refused'],
    [new StoppedError(), 'refused'],
    [new OverflowError(), 'refused'],
    [{ code: 'ERR_CIRCUIT_OPEN' }, 'refused'],
  ])('classifies %o as %s', async (error, status) => {
    expect([await outcome(Promise.reject(error)), await outcome(throws(error))]).toEqual([
      { status, error },
      { status, error },
    ]);
  });

  it('returns the value, treats the reason of its signal as a cancellation, and never rejects', async () => {
    expect(await outcome(() => 0)).toEqual({ status: 'ok', value: 0 });
    expect(await outcome(() => 0, { signal: AbortSignal.abort('why') })).toEqual({
      status: 'cancelled',
      error: 'why',
    });
    expect(await outcome(1 as never)).toEqual({ status: 'failed', error: expect.any(TypeError) });
  });
});

it('forget gives a failure to onError, or else leaves it unhandled', async () => {
  const onError = vi.fn();
  const unhandled = await unhandledDuring(() => {
    forget(Promise.reject('handled'), onError);
    forget(Promise.reject('unhandled'));
    forget(Promise.resolve(), onError);
  });
  expect([onError.mock.calls, unhandled]).toEqual([[['handled']], ['unhandled']]);
  expect(() => forget((() => {}) as never)).toThrow('promise must be a promise, got a function');
  expect(() => forget(Promise.resolve(), 1 as never)).toThrow('onError must be a function, got 1');
});

it('follow and outcome name themselves in a timeout', async () => {
  const { promise } = gate();
  const [followed, told] = [
    track(follow(() => promise, { timeout: 5 })),
    track(outcome(promise, { timeout: 5 })),
  ];
  await advance(5);
  expect([followed.error, told.value]).toEqual([
    new TimeoutError('follow timed out after 5 ms'),
    { status: 'timeout', error: new TimeoutError('outcome timed out after 5 ms') },
  ]);
});

describe('follow', () => {
  it('does not look for a newer promise once its caller has aborted', async () => {
    const controller = new AbortController();
    const current = vi.fn(() => gate().promise);
    const result = track(follow(current, { signal: controller.signal }));
    controller.abort();
    await flush();
    expect(result.error).toBe(controller.signal.reason);
    expect(current).toHaveBeenCalledOnce();
  });

  it('waits for the newer promise each time the current promise is cancelled', async () => {
    let current = gate<string>();
    const result = follow(() => current.promise);
    for (let round = 0; round < 2; round++) {
      current.fail(aborted());
      current = gate();
      await flush();
    }
    current.open('third');
    expect(await result).toBe('third');
  });

  it('rejects on a failure, and on a cancellation when there is no newer promise', async () => {
    const current = vi.fn().mockRejectedValueOnce('why').mockResolvedValue('next');
    await expect(follow(current)).rejects.toBe('why');
    const cancelled = Promise.reject(aborted());
    await expect(follow(() => cancelled)).rejects.toHaveProperty('name', 'AbortError');
    await expect(follow(cancelled as never)).rejects.toThrow(/^current must be a function/);
  });
});

describe('AsyncEmitter', () => {
  it('calls no further handler once an emit has timed out', async () => {
    const emitter = new AsyncEmitter();
    const [slow, next] = [gate(), vi.fn()];
    emitter.on(() => slow.promise);
    emitter.on(next);
    const result = track(emitter.emit(undefined, { timeout: 10 }));
    await advance(10);
    slow.open();
    await flush();
    expect(result.error).toBeInstanceOf(TimeoutError);
    expect(next).not.toHaveBeenCalled();
  });

  it('uses its class name in errors when it has no name', async () => {
    const emitter = new AsyncEmitter();
    emitter.on(throws('why'));
    await expect(emitter.emit()).rejects.toThrow('1 handler of AsyncEmitter failed');
  });

  it('yields to the event loop once the time slice is used up', async () => {
    spendSlice();
    const result = track(new AsyncEmitter().emit());
    await microtasks(20);
    expect(result.status).toBe('pending');
    await flush();
    expect(result.status).toBe('resolved');
  });

  it('awaits the handlers in order, runs them all, and throws one AggregateError', async () => {
    const emitter = new AsyncEmitter<number>({ name: 'saved' });
    const first = gate();
    const last = vi.fn();
    for (const handler of [() => first.promise, throws(undefined), last, last]) emitter.on(handler);
    const result = track(emitter.emit(1));
    await flush();
    expect(last).not.toHaveBeenCalled();
    first.fail('first');
    await flush();
    expect(last.mock.calls).toEqual([[1], [1]]);
    expect(result.error).toBeInstanceOf(AggregateError);
    expect(result.error).toMatchObject({
      message: '2 handlers of "saved" failed',
      errors: ['first', undefined],
    });
  });

  it('skips handlers that are removed or added during an emit', async () => {
    const emitter = new AsyncEmitter();
    const handler = vi.fn();
    emitter.on(() => (leaving[Symbol.dispose](), emitter.on(handler)));
    const leaving = emitter.on(handler);
    await emitter.emit();
    expect(handler).not.toHaveBeenCalled();
    expect(() => emitter.on('saved' as never)).toThrow(/^handler must be a function/);
  });
});
