// The user's functions in a test that uses a `ModelRunner`. Each function comes with the record that the model keeps of
// it. The functions ignore their signals, and end when a command tells them to.
import { deepStrictEqual as same } from 'node:assert';
import * as fc from 'fast-check';
import type { TaskContext } from 'millrace';
import { FALSY, gate } from '../../test/support/async.js';
import { pick, comparableError } from './model-runner.js';
import type { Call, Outcome, Work } from './call-model.js';

/** A function either waits for a `finish` command, or returns or throws synchronously. */
export const behaviours = fc.constantFrom('wait', 'wait', 'wait', 'return', 'throw');
/** `'rethrow'` throws the reason on the task's signal, if that has aborted. */
export const endings = fc.constantFrom('return', 'throw', 'rethrow');

export interface Task {
  readonly work: Work;
  readonly run: (context: TaskContext) => unknown;
}

const resultOf = (id: number) => (id < FALSY.length ? FALSY[id] : `result ${id}`);

const endingOf = (id: number, how: string): Outcome =>
  how === 'return'
    ? { status: 'resolved', value: resultOf(id) }
    : { status: 'rejected', error: resultOf(id) };

export class ModelTasks {
  readonly #started: { work: Work; context: TaskContext; exit: ReturnType<typeof gate<unknown>> }[] = [];
  /** A tell's signal covers only its wait for room. */
  readonly #told = new Set<Call>();
  #count = 0;

  /** The tasks that have started and have not been told to end. */
  get open() {
    return this.#started.filter(({ work }) => work.ending.status === 'pending');
  }

  create(call: Call, behaviour: 'wait' | 'return' | 'throw', told = false): Task {
    if (told) this.#told.add(call);
    const id = this.#count++;
    const work: Work = {
      id,
      call,
      ending: behaviour === 'wait' ? { status: 'pending' } : endingOf(id, behaviour),
    };
    const run = (context: TaskContext) => {
      const exit = gate<unknown>();
      this.#started.push({ work, context, exit });
      if (behaviour === 'throw') throw resultOf(id);
      return behaviour === 'return' ? resultOf(id) : exit.promise;
    };
    return { work, run };
  }

  finish(which: number, how: 'return' | 'throw' | 'rethrow') {
    const task = pick(this.open, which);
    if (task === undefined) return;
    const { work, context, exit } = task;
    work.ending = endingOf(work.id, how);
    if (how === 'rethrow') this.#noteSignalRead(work.call);
    if (how === 'return') exit.open(resultOf(work.id));
    else if (how === 'throw' || !context.signal.aborted) exit.fail(resultOf(work.id));
    else {
      work.ending = { status: 'rejected', error: work.call.abortedWith };
      exit.fail(context.signal.reason);
    }
  }

  /**
   * Checks which tasks have started, and their signals. A task's signal is created when it is first read. We read
   * signals only after a flush, so that some are created after their abort.
   */
  check(expected: Work[], flushed: boolean) {
    if (flushed) for (const { work } of this.#started) this.#noteSignalRead(work.call);
    same(
      this.#started.map(({ work, context }) => [work.id, flushed && comparableError(context.signal.reason)]),
      expected.map(({ id, call }) => [id, flushed && this.#reasonFor(call)]),
    );
  }

  #noteSignalRead(call: Call) {
    call.hasReadSignal = !this.#told.has(call);
  }

  #reasonFor(call: Call) {
    return call.abortedWith ?? (call.hasReadSignal ? call.limits.signal?.reason : undefined);
  }
}
