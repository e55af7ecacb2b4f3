// Which errors count as the cancellation of an aborted function, and which count as failures.
import { ActiveObject, follow, outcome, pipeline, scope, type TaskContext } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { isCancellation } from '../../src/core/failure.js';
import { flush, gate, throws } from '../support/async.js';

class APIUserAbortError extends Error {}
const errorWith = (fields: object) => Object.assign(new Error(), fields);

/** Behaves as an SDK does: when its signal aborts, it rejects with an error of its own. */
const rejectOnAbort = ({ signal }: TaskContext, error: unknown) =>
  new Promise<never>((_, reject) => signal.addEventListener('abort', () => reject(error)));

it.each([
  ['a message', new Error('the request was aborted')],
  ['a string', 'cancelled'],
  ['a code that is a number', errorWith({ code: 20 })],
  ['nothing', undefined],
])('%s does not count as a cancellation', (_, error) => {
  expect(isCancellation(error, 'reason')).toBe(false);
});

describe.each([
  ['class', new APIUserAbortError()],
  ['name', errorWith({ name: 'CanceledError' })],
  ['code', errorWith({ code: 'ECONNABORTED' })],
])('an error whose %s says abort or cancel', (_, error) => {
  describe("is a cancellation once the function's signal has aborted", () => {
    it('in a scope', async () => {
      const result = scope((s) => {
        void s.spawn((context) => rejectOnAbort(context, error));
        s.cancel();
        return 'done';
      });
      expect(await result).toBe('done');
    });

    it('in an actor', async () => {
      const onError = vi.fn();
      const object = new ActiveObject((_: number, context) => rejectOnAbort(context, error), { onError });
      await object.tell(0);
      await flush();
      await object.stop({ mode: 'abort' });
      expect(onError).not.toHaveBeenCalled();
    });

    async function* generate(_: unknown, context: TaskContext) {
      yield await rejectOnAbort(context, error);
    }
    it.each<[string, (items: ReturnType<typeof pipeline<number>>) => Promise<unknown>]>([
      ['map', (items) => items.map((_, context) => rejectOnAbort(context, error)).toArray()],
      ['flatMap', (items) => items.flatMap(generate).toArray()],
      ['through', (items) => items.through(generate).toArray()],
    ])("in a pipeline's %s", async (_, attach) => {
      const onError = vi.fn();
      const controller = new AbortController();
      const result = attach(pipeline([0], { signal: controller.signal, onError }));
      await flush();
      controller.abort('left');
      await expect(result).rejects.toBe('left');
      await flush();
      expect(onError).not.toHaveBeenCalled();
    });

    it('for outcome, if it was given that signal', async () => {
      const controller = new AbortController();
      const { signal } = controller;
      const result = outcome(rejectOnAbort({ signal }, error), { signal });
      controller.abort('left');
      expect(await result).toEqual({ status: 'cancelled', error: 'left' });
    });
  });

  describe('is a failure if no signal of its function had aborted', () => {
    it('in a scope', () => expect(scope((s) => void s.spawn(throws(error)))).rejects.toBe(error));

    it('in a disposer of a scope that has already failed', async () => {
      const onSuppressed = vi.fn();
      const result = scope(
        (s) => {
          s.own({ [Symbol.dispose]: throws(error) });
          throw 'first';
        },
        { onSuppressed },
      );
      await expect(result).rejects.toBe('first');
      expect(onSuppressed.mock.calls).toEqual([[error]]);
    });

    it('in an actor', async () => {
      const onError = vi.fn();
      const object = new ActiveObject<number, never>(throws(error), { onError });
      await object.tell(0);
      await object.stop();
      expect(onError.mock.calls).toEqual([[error]]);
    });

    it("in a pipeline's stage", () => expect(pipeline([0]).map(throws(error)).toArray()).rejects.toBe(error));

    it.each(['before', 'after'])("in a pipeline's source that fails %s the pipeline does", async (when) => {
      const onError = vi.fn();
      const [sourceEnd, callEnd] = [gate(), gate()];
      async function* source() {
        yield 0;
        await sourceEnd.promise;
        throw error;
      }
      const result = pipeline(source(), { onError })
        .map(() => callEnd.promise, { concurrency: 2 })
        .toArray()
        .catch((thrown: unknown) => thrown);
      await flush();
      if (when === 'before') sourceEnd.open();
      await flush();
      callEnd.fail('first');
      await flush();
      sourceEnd.open();
      await flush();
      expect([await result, onError.mock.calls]).toEqual(['first', [[error]]]);
    });

    it("in the cleanup of a failed pipeline's source", async () => {
      const onError = vi.fn();
      const source = { [Symbol.iterator]: () => ({ next: () => ({ value: 0 }), return: throws(error) }) };
      await expect(pipeline(source, { onError }).map(throws('first')).toArray()).rejects.toBe('first');
      expect(onError.mock.calls).toEqual([[error]]);
    });

    it('for outcome and follow', async () => {
      const { signal } = new AbortController();
      expect(await outcome(throws(error), { signal })).toEqual({ status: 'failed', error });
      const current = vi.fn().mockRejectedValueOnce(error).mockResolvedValue('replacement');
      await expect(follow(current)).rejects.toBe(error);
    });
  });
});
