import { linkSignals, TimeoutError } from 'millrace';
import { expect, it, vi } from 'vitest';
import { itAtScale, advance, listenersOn, range, useFakeTime } from '../support/async.js';

useFakeTime();

it.each(['parent', 'abort', 'timeout', 'dispose'])('detaches after %s', async (how) => {
  const [first, second] = [new AbortController(), new AbortController()];
  const link = linkSignals([first.signal, undefined, second.signal, second.signal], { timeout: 50 });
  if (how === 'parent') second.abort('why');
  if (how === 'abort') link.abort('why');
  if (how === 'timeout') await advance(50);
  if (how === 'dispose') link[Symbol.dispose]();
  expect([
    listenersOn(first.signal),
    listenersOn(second.signal),
    vi.getTimerCount(),
    first.signal.aborted,
  ]).toEqual([0, 0, 0, false]);
  first.abort('late');
  const reasons = {
    timeout: new TimeoutError('linkSignals timed out after 50 ms'),
    dispose: undefined,
    parent: 'why',
    abort: 'why',
  };
  expect(link.signal.reason).toEqual(reasons[how]);
});

it('starts aborted if a parent has aborted', () => {
  const { signal } = new AbortController();
  expect(linkSignals([signal, AbortSignal.abort('why')], { timeout: 5 }).signal.reason).toBe('why');
  expect([listenersOn(signal), vi.getTimerCount()]).toEqual([0, 0]);
});

itAtScale('puts one listener on a parent of 10,000 links', () => {
  const parent = new AbortController();
  const links = range(10_000).map(() => linkSignals([parent.signal]));
  expect(listenersOn(parent.signal)).toBe(1);
  parent.abort();
  expect(links.every((link) => link.signal.aborted)).toBe(true);
});

it('refuses bad arguments', () => {
  const { signal } = new AbortController();
  expect(() => linkSignals(signal as never)).toThrow('signals must be an array of signals, got an object');
  expect(() => linkSignals([signal, null as never])).toThrow('signals[1] must be an AbortSignal, got null');
  expect(() => linkSignals([signal], { timeout: -1 })).toThrow(/^timeout must be/);
  expect(listenersOn(signal)).toBe(0);
});
