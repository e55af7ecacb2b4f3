// Checks a Watch under random changes, waits, aborts and closes. The model is the list of the values that the Watch has
// held. Each listener, iterator and `until` call is a position in that list.
import { deepStrictEqual as same } from 'node:assert';
import * as fc from 'fast-check';
import { Watch } from 'millrace';
import { expect, test } from 'vitest';
import { flush, listenersOn, spendSlice, track, type Tracked } from '../../test/support/async.js';
import { command, pick, picks, comparableError } from '../support/model-runner.js';
import { settings } from '../support/settings.js';

const values = fc.nat(3);
const commands = fc.array(
  fc.oneof(
    command(30, 'set', { value: values }),
    command(6, 'subscribe'),
    command(3, 'unsubscribe', { which: picks }),
    command(12, 'until', { value: values }),
    command(5, 'iterate'),
    command(25, 'next', { which: picks }),
    command(8, 'abort', { which: picks }),
    command(1, 'close', { error: fc.constantFrom(undefined, 'why') }),
    command(10, 'flush'),
    command(1, 'spendSlice'),
  ),
  { maxLength: 60, size: 'max' },
);

/** Where a reader's view of the list ends: at the reader's abort, or at the close. */
type End = { length: number; outcome: Tracked };

test('the listeners, `until` calls and iterators of a Watch agree with the list of its values', () =>
  fc.assert(
    fc.asyncProperty(commands, async (steps) => {
      const watch = new Watch(0);
      const history = [0];
      let closed: { error: unknown } | undefined;
      const controllers: { controller: AbortController; abortedAt?: number }[] = [];
      const listeners: { received: number[]; from: number; to?: number; unsubscribe(): void }[] = [];
      const readers: { next(): void }[] = [];
      const calls: { real: Tracked; expected(): Tracked }[] = [];

      // A listener turns each 3 into a 0 at once, so that some changes are made in the middle of another.
      watch.subscribe((value) => value === 3 && watch.set(0));

      function newSignal() {
        const entry: (typeof controllers)[number] = { controller: new AbortController() };
        controllers.push(entry);
        return entry;
      }

      /** The outcome of a wait for the first value from `from` on that `matches`. */
      function outcomeOf(from: number, matches: (value: number) => boolean, end: End | undefined): Tracked {
        const value = history.slice(from, end?.length).find(matches);
        return value === undefined ? (end?.outcome ?? { status: 'pending' }) : { status: 'resolved', value };
      }

      function endOf(abortedAt: number | undefined, onClose: Tracked): End | undefined {
        if (abortedAt !== undefined)
          return { length: abortedAt, outcome: { status: 'rejected', error: 'abort' } };
        return closed && { length: history.length, outcome: onClose };
      }

      function until(wanted: number) {
        const entry = newSignal();
        const from = history.length - 1;
        const matches = (value: number) => value === wanted;
        const result = watch.until(matches, { signal: entry.controller.signal });
        calls.push({
          real: track(result.catch((error) => Promise.reject(comparableError(error)))),
          expected() {
            const error = closed?.error
              ? { name: 'ChannelClosedError', cause: closed.error }
              : 'ChannelClosedError';
            return outcomeOf(from, matches, endOf(entry.abortedAt, { status: 'rejected', error }));
          },
        });
      }

      function iterate() {
        const entry = newSignal();
        const iterator = watch.values({ signal: entry.controller.signal });
        let position = -1;
        readers.push({
          next() {
            if (entry.controller.signal.aborted) return;
            position = Math.max(position + 1, history.length - 1);
            const from = position;
            calls.push({
              real: track(iterator.next().then(({ value, done }) => (done ? 'done' : value))),
              expected() {
                const onClose: Tracked = closed?.error
                  ? { status: 'rejected', error: closed.error }
                  : { status: 'resolved', value: 'done' };
                return outcomeOf(from, () => true, endOf(entry.abortedAt, onClose));
              },
            });
          },
        });
      }

      async function check() {
        await flush();
        const expected = calls.map((call) => call.expected());
        expect(calls.map(({ real }) => real)).toEqual(expected);
        expect(watch.stats().waiting).toBe(expected.filter(({ status }) => status === 'pending').length);
      }

      for (const step of [...steps, { kind: 'close', error: undefined } as const]) {
        if (step.kind === 'set' && closed) expect(() => watch.set(step.value)).toThrow('closed');
        else if (step.kind === 'set') {
          watch.set(step.value);
          if (step.value !== history.at(-1)) history.push(...(step.value === 3 ? [3, 0] : [step.value]));
        } else if (step.kind === 'subscribe') {
          const received: number[] = [];
          listeners.push({
            received,
            from: history.length,
            unsubscribe: watch.subscribe((value) => received.push(value)),
          });
        } else if (step.kind === 'unsubscribe') {
          const listener = pick(listeners, step.which);
          listener?.unsubscribe();
          if (listener) listener.to ??= history.length;
        } else if (step.kind === 'abort') {
          const entry = pick(controllers, step.which);
          entry?.controller.abort('abort');
          if (entry && !closed) entry.abortedAt ??= history.length;
        } else if (step.kind === 'close') {
          expect(watch.close(step.error)).toBe(closed === undefined);
          closed ??= { error: step.error };
        } else if (step.kind === 'until') until(step.value);
        else if (step.kind === 'iterate') iterate();
        else if (step.kind === 'next') pick(readers, step.which)?.next();
        else if (step.kind === 'spendSlice') spendSlice();
        else await check();

        same(watch.get(), history.at(-1));
        for (const { received, from, to } of listeners) same(received, history.slice(from, to));
      }
      await check();
      expect(controllers.filter(({ controller }) => listenersOn(controller.signal) > 0)).toEqual([]);
    }),
    settings,
  ));
