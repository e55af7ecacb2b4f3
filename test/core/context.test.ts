// When a function's context creates its signal and its abort reason.
import { retry, type TaskContext } from 'millrace';
import { expect, it, vi } from 'vitest';
import { Context, internalSignal } from '../../src/core/run/context.js';

it("millrace's own waits do not count as the function having read its signal", () => {
  const context = new Context();
  internalSignal(context);
  expect(Context.wasSignalRead(context)).toBe(false);
  expect(context.signal.aborted).toBe(false);
  expect(Context.wasSignalRead(context)).toBe(true);
});

it("an abort reaches the function's signal and those of millrace's own waits, in any order of reading", () => {
  const context = new Context();
  const signals = [internalSignal(context), context.signal, internalSignal(context)];
  Context.abort(context, 'why');
  expect(signals.map(({ reason }) => reason)).toEqual(['why', 'why', 'why']);
});

it('the reason for a discarded call is made only when its signal is read', () => {
  const context = new Context();
  const reason = vi.fn(() => 'why');
  Context.abortLazily(context, reason);
  expect(reason).not.toHaveBeenCalled();
  expect(context.signal.reason).toBe('why');
});

it('the signal of a failed attempt says that the attempt was discarded, even when first read later', async () => {
  const contexts: TaskContext[] = [];
  await retry(
    (context) => {
      if (contexts.push(context) === 1) throw new Error('again');
    },
    { delay: 0 },
  );
  expect(contexts.map(({ signal }) => signal.reason?.message)).toEqual([
    'the outcome of attempt 1 was discarded',
    undefined,
  ]);
});
