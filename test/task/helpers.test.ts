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
import { flush, gate, throws, track, unhandledDuring, useFakeTime } from '../support/async.js';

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
  ])('calls %o %s', async (error, status) => {
    expect([await outcome(Promise.reject(error)), await outcome(throws(error))]).toEqual([
      { status, error },
      { status, error },
    ]);
  });

  it("gives a value, knows its own signal's reason, and never rejects", async () => {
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
});

describe('follow', () => {
  it('moves on from each cancelled promise to its successor', async () => {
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

  it('rejects on a failure, and on a cancellation with no successor', async () => {
    const current = vi.fn().mockRejectedValueOnce('why').mockResolvedValue('next');
    await expect(follow(current)).rejects.toBe('why');
    const cancelled = Promise.reject(aborted());
    await expect(follow(() => cancelled)).rejects.toHaveProperty('name', 'AbortError');
    await expect(follow(cancelled as never)).rejects.toThrow(/^current must be a function/);
  });
});

describe('AsyncEmitter', () => {
  it('awaits each handler in turn, runs them all, and throws one AggregateError', async () => {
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

  it('skips a handler that leaves during an emit, and one that joins during it', async () => {
    const emitter = new AsyncEmitter();
    const handler = vi.fn();
    emitter.on(() => (leaving[Symbol.dispose](), emitter.on(handler)));
    const leaving = emitter.on(handler);
    await emitter.emit();
    expect(handler).not.toHaveBeenCalled();
    expect(() => emitter.on('saved' as never)).toThrow(/^handler must be a function/);
  });
});
