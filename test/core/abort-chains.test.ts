// Aborts whose listeners abort other signals.
import { expect, it } from 'vitest';
import { abortWith, newController } from '../../src/core/signal/controller.js';
import { range } from '../support/async.js';

/** Aborts the first of `length` signals, each of which aborts the next. */
function abortChain(length: number) {
  const controllers = range(length).map(newController);
  let depth = 0;
  let deepest = 0;
  controllers.forEach(({ signal }, index) =>
    signal.addEventListener('abort', () => {
      const next = controllers[index + 1];
      deepest = Math.max(deepest, ++depth);
      if (next !== undefined) abortWith(next, signal.reason);
      depth--;
    }),
  );
  abortWith(controllers[0]!, 'why');
  return { deepest, reasons: new Set(controllers.map(({ signal }) => signal.reason)) };
}

it('a long chain has aborted by the time the first abort returns, on a stack of bounded depth', () => {
  const { deepest, reasons } = abortChain(200);
  expect(reasons).toEqual(new Set(['why']));
  expect(deepest).toBeLessThanOrEqual(32);
});

it('each abort of a short chain is nested in the previous abort, however many chains ran earlier', () => {
  expect(range(40).map(() => abortChain(10).deepest)).toEqual(range(40).map(() => 10));
});

it('a signal that has aborted keeps its first reason', () => {
  const controller = newController();
  abortWith(controller, 'first');
  abortWith(controller, 'second');
  expect(controller.signal.reason).toBe('first');
});
