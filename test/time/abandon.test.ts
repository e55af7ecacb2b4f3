import { abortable, TimeoutError, waitUntil, withTimeout } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import {
  advance,
  gate,
  listenersOn,
  range,
  throws,
  track,
  unhandledDuring,
  useFakeTime,
} from '../support/async.js';

useFakeTime();

describe('withTimeout', () => {
  it('gives the outcome of a promise or a task, and clears its timer', async () => {
    expect([await withTimeout(Promise.resolve(0), 0), await withTimeout(() => null, 60_000)]).toEqual([
      0,
      null,
    ]);
    await expect(withTimeout(Promise.reject(0), 5)).rejects.toBe(0);
    await expect(withTimeout(throws('why'), 5)).rejects.toBe('why');
    expect(vi.getTimerCount()).toBe(0);
  });

  it('abandons a task that ignores its signal', async () => {
    const work = gate();
    let signal!: AbortSignal;
    const result = track(withTimeout((context) => (({ signal } = context), work.promise), 50));
    await advance(50);
    expect(result.error).toEqual(new TimeoutError('withTimeout timed out after 50 ms'));
    expect(signal.reason).toBe(result.error);
    expect(await unhandledDuring(() => work.fail('late'))).toEqual([]);
  });

  it('refuses bad arguments, and starts no task', async () => {
    const task = vi.fn();
    await expect(withTimeout(task, undefined as never)).rejects.toThrow(/^ms must be/);
    await expect(withTimeout(task, 5, { signal: AbortSignal.abort('why') })).rejects.toBe('why');
    await expect(withTimeout(5 as never, 5)).rejects.toThrow('work must be a promise or a function, got 5');
    expect(task).not.toHaveBeenCalled();
  });
});

describe('abortable', () => {
  it.each(['before', 'after'])('leaves no unhandled rejection when aborted %s the call', async (when) => {
    const work = gate();
    const controller = new AbortController();
    if (when === 'before') controller.abort('why');
    const result = abortable(work.promise, controller.signal);
    controller.abort('why');
    await expect(result).rejects.toBe('why');
    expect(await unhandledDuring(() => work.fail('late'))).toEqual([]);
  });

  it('attaches only one handler to a long-lived promise, however often the wait is aborted', async () => {
    const work = gate<string>();
    const then = vi.spyOn(work.promise, 'then');
    for (const _ of range(1000)) {
      const controller = new AbortController();
      track(abortable(work.promise, controller.signal));
      controller.abort();
    }
    expect(then).toHaveBeenCalledOnce();
    const { signal } = new AbortController();
    work.open('value');
    expect([await abortable(work.promise, signal), await abortable(work.promise, undefined)]).toEqual([
      'value',
      'value',
    ]);
    expect(listenersOn(signal)).toBe(0);
    await expect(abortable((() => {}) as never, signal)).rejects.toThrow(
      'promise must be a promise, got a function',
    );
  });
});

describe('waitUntil', () => {
  it('polls until a truthy value, sync or async', async () => {
    const condition = vi.fn().mockReturnValueOnce(0).mockResolvedValueOnce('').mockResolvedValue('ready');
    const result = track(waitUntil(condition, { interval: 10 }));
    await advance(19);
    expect(condition).toHaveBeenCalledTimes(2);
    await advance(1);
    expect([result.value, vi.getTimerCount()]).toEqual(['ready', 0]);
    expect(await waitUntil(() => 1, { timeout: 0 })).toBe(1);
  });

  it('stops polling on a timeout or a throw', async () => {
    const condition = vi.fn();
    const result = track(waitUntil(condition, { timeout: 250 }));
    await advance(1000);
    expect([result.error.message, condition.mock.calls.length]).toEqual([
      'waitUntil timed out after 250 ms',
      3,
    ]);
    await expect(waitUntil(throws('why'))).rejects.toBe('why');
    await expect(waitUntil(true as never)).rejects.toThrow(/^condition must be a function/);
    await expect(waitUntil(condition, { interval: -1 })).rejects.toThrow(/^interval must be/);
  });
});
