// Checks a Debouncer under random calls, aborts and stops. The model moves the callers of each key from a waiting list
// to a running list, and looks at the clock each millisecond. Outcomes and statistics must agree with the model's.
import * as fc from 'fast-check';
import { Debouncer } from 'millrace';
import { expect, test, vi } from 'vitest';
import { flush, manual, track, type Tracked, useFakeTime } from '../../test/support/async.js';
import { command, pick, picks, comparableError } from '../support/model-runner.js';
import { settings } from '../support/settings.js';

useFakeTime();

const options = fc.record({
  delay: fc.constantFrom(0, 1, 3),
  maxDelay: fc.constantFrom(Infinity, 0, 2, 4),
  interrupt: fc.boolean(),
});
type Options = { delay: number; maxDelay: number; interrupt: boolean };

const commands = fc.array(
  fc.oneof(
    command(35, 'run', { key: fc.constantFrom(0, 0, 0, 1) }),
    command(14, 'abort', { which: picks }),
    command(18, 'finish', { key: fc.constantFrom(0, 0, 0, 1), succeeds: fc.boolean() }),
    command(25, 'tick'),
    command(15, 'flush'),
    command(1, 'stop', { mode: fc.constantFrom('drain', 'abort') as fc.Arbitrary<'drain' | 'abort'> }),
  ),
  { maxLength: 60, size: 'max' },
);

interface Caller {
  outcome: Tracked;
  /** The time of the call. It is `undefined` once a task has started for this caller. */
  waitingSince: number | undefined;
}

interface Key {
  next?: { id: number; calledAt: number; callers: Caller[] } | undefined;
  running?: { id: number; callers: Caller[]; isAborted: boolean } | undefined;
}

const pending = (callers: Caller[] = []) => callers.filter(({ outcome }) => outcome.status === 'pending');
const ascending = (a: number, b: number) => a - b;
const STOPPED: Tracked = { status: 'rejected', error: 'StoppedError' };

function settle(callers: Caller[] | undefined, outcome: Tracked) {
  for (const caller of pending(callers)) caller.outcome = outcome;
}

class Model {
  readonly keys: Key[] = [{}, {}];
  readonly callers: Caller[] = [];
  readonly started: number[] = [];
  readonly reported: string[] = [];
  time = 0;
  isStopping = false;

  constructor(readonly options: Options) {}

  run(key: Key) {
    const caller: Caller = {
      outcome: this.isStopping ? STOPPED : { status: 'pending' },
      waitingSince: this.time,
    };
    const id = this.callers.push(caller) - 1;
    if (this.isStopping) return;
    key.next = { id, calledAt: this.time, callers: [...(key.next?.callers ?? []), caller] };
    if (!this.options.interrupt || !key.running) return;
    key.next.callers.push(...key.running.callers.splice(0));
    key.running.isAborted = true;
  }

  abort(caller: Caller) {
    settle([caller], { status: 'rejected', error: 'abort' });
    for (const key of this.keys) {
      if (pending(key.next?.callers).length === 0) key.next = undefined;
      if (key.running && pending(key.running.callers).length === 0) key.running.isAborted = true;
    }
  }

  finish(key: Key, outcome: Tracked) {
    const { callers } = key.running!;
    if (outcome.status === 'rejected' && pending(callers).length === 0) this.reported.push(outcome.error);
    settle(callers, outcome);
    key.running = undefined;
  }

  stop(mode: 'drain' | 'abort') {
    this.isStopping = true;
    if (mode === 'drain') return;
    for (const key of this.keys) {
      settle(key.next?.callers, STOPPED);
      key.next = undefined;
      if (key.running) key.running.isAborted = true;
    }
  }

  startWhatIsDue() {
    for (const key of this.keys) {
      if (!key.next || key.running) continue;
      const { id, calledAt, callers } = key.next;
      const oldest = Math.min(
        calledAt,
        ...pending(callers).map(({ waitingSince }) => waitingSince ?? Infinity),
      );
      const dueAt = Math.min(calledAt + this.options.delay, oldest + this.options.maxDelay);
      if (this.time < dueAt && !this.isStopping) continue;
      for (const caller of callers) caller.waitingSince = undefined;
      key.running = { id, callers, isAborted: false };
      key.next = undefined;
      this.started.push(id);
    }
  }
}

test('a Debouncer runs the newest task of each key on time, and gives each caller the right outcome', () =>
  fc.assert(
    fc.asyncProperty(options, commands, async (given, steps) => {
      vi.clearAllTimers();
      const reported: unknown[] = [];
      const debouncer = new Debouncer({ ...given, onError: (error) => void reported.push(error) });
      const model = new Model(given);
      const { fn, calls, inputs } = manual<number>();
      const results: Tracked[] = [];
      const controllers: AbortController[] = [];
      const taskOf = (id: number) => calls.find(({ input }) => input === id)!;

      async function check() {
        await flush();
        model.startWhatIsDue();
        // Which of two keys starts first, when both are due together, is not specified.
        expect(inputs().sort(ascending)).toEqual([...model.started].sort(ascending));
        expect(results).toEqual(model.callers.map(({ outcome }) => outcome));
        expect(reported).toEqual(model.reported);
        const running = model.keys.flatMap((key) => key.running ?? []);
        for (const { id, isAborted } of running) expect(taskOf(id).signal.aborted).toBe(isAborted);
        expect(debouncer.stats()).toMatchObject({
          running: running.length,
          queued: model.keys.filter((key) => key.next).length,
          waiting: pending(model.callers).length,
        });
      }

      async function finish(key: Key, succeeds: boolean) {
        await check();
        if (!key.running) return;
        const text = `outcome of ${key.running.id}`;
        taskOf(key.running.id)[succeeds ? 'open' : 'fail'](text);
        model.finish(
          key,
          succeeds ? { status: 'resolved', value: text } : { status: 'rejected', error: text },
        );
        await check();
      }

      for (const step of [...steps, { kind: 'stop', mode: 'drain' } as const]) {
        if (step.kind === 'run') {
          const id = controllers.push(new AbortController()) - 1;
          const result = debouncer.run(step.key, (context) => fn(id, context), {
            signal: controllers[id]!.signal,
          });
          results.push(track(result.catch((error) => Promise.reject(comparableError(error)))));
          model.run(model.keys[step.key]!);
        } else if (step.kind === 'abort' && controllers.length > 0) {
          pick(controllers, step.which)!.abort('abort');
          model.abort(pick(model.callers, step.which)!);
        } else if (step.kind === 'tick') {
          await check();
          vi.advanceTimersByTime(1);
          model.time++;
          model.startWhatIsDue();
        } else if (step.kind === 'stop') {
          track(debouncer.stop({ mode: step.mode }));
          model.stop(step.mode);
        } else if (step.kind === 'finish') await finish(model.keys[step.key]!, step.succeeds);
        else await check();
      }
      // A key has at most a running task and a waiting one.
      for (const key of [...model.keys, ...model.keys]) await finish(key, true);
      expect([debouncer.stats().state, pending(model.callers), vi.getTimerCount()]).toEqual([
        'stopped',
        [],
        0,
      ]);
    }),
    settings,
  ));
