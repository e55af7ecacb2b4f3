// Calls that run a user's function, in a test that uses an `InvariantRunner`. `TaskCall` checks what must be true of
// every such call, whichever primitive runs it.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { type TaskContext, TimeoutError } from 'millrace';
import { gate } from '../../test/support/async.js';
import { command, pick, picks } from './model-runner.js';
import type { Limits } from './call-model.js';
import { isPending, type WaitLimitChoices, type InvariantRunner, type Wait } from './invariant-runner.js';

export type Behaviour = 'wait' | 'return' | 'throw';

export const runTimeouts = fc.constantFrom(undefined, undefined, undefined, 0, 1, 3);
export const finishCommand = (weight: number) =>
  command(weight, 'finish', { which: picks, succeeds: fc.boolean() });
/** Extra commands that advance the clock. With only the runner's own, few rate windows would ever slide. */
export const advanceCommand = (weight: number) =>
  command(weight, 'advance', { ms: fc.constantFrom(1, 1, 2, 3) });
export const stopCommand = command(1, 'stop', { mode: fc.constantFrom('drain', 'abort') });

/** The functions in progress. They ignore their signals, and end when told to. */
export class RunningTasks {
  readonly #open = new Set<(succeeds: boolean) => void>();

  get size() {
    return this.#open.size;
  }

  /**
   * Runs one function. `ended` is called just before the library sees the function end, so that a model can keep in
   * step.
   */
  perform<T>(behaviour: Behaviour, value: T, error: unknown, ended: (succeeds: boolean) => void) {
    if (behaviour !== 'wait') {
      ended(behaviour === 'return');
      if (behaviour === 'throw') throw error;
      return value;
    }
    const { promise, open, fail } = gate<T>();
    const end = (succeeds: boolean) => {
      this.#open.delete(end);
      if (succeeds) open(value);
      else fail(error);
    };
    this.#open.add(end);
    promise.then(
      () => ended(true),
      () => ended(false),
    );
    return promise;
  }

  finish({ which, succeeds }: { which: number; succeeds: boolean }) {
    pick([...this.#open], which)?.(succeeds);
  }

  finishAll() {
    for (const end of this.#open) end(true);
  }
}

export interface Plan extends WaitLimitChoices {
  readonly behaviour: Behaviour;
  readonly runTimeout?: number | undefined;
}

/** One caller and its task. */
export class TaskCall {
  state: 'new' | 'running' | 'returned' | 'threw' = 'new';
  wait!: Wait;
  signal: AbortSignal | undefined;
  readonly value: string;
  readonly error: string;
  readonly #runner: InvariantRunner;
  readonly #plan: Plan;
  #startedAt = Infinity;
  #context: TaskContext | undefined;

  constructor(runner: InvariantRunner, id: number, plan: Plan) {
    this.#runner = runner;
    this.#plan = plan;
    this.value = `result ${id}`;
    this.error = `failure ${id}`;
  }

  get waiting() {
    return this.state === 'new' && isPending(this.wait);
  }

  get running() {
    return this.state === 'running';
  }

  /** `held` is as for `InvariantRunner.wait`. */
  make(call: (options: Limits & Pick<Plan, 'runTimeout'>) => Promise<unknown>, held?: () => boolean) {
    const { runTimeout } = this.#plan;
    const withLimits = (limits: Limits) => {
      this.signal = limits.signal;
      return call({ ...limits, runTimeout });
    };
    this.wait = this.#runner.wait(this.#plan, withLimits, held);
  }

  /** The body of the call's task. */
  perform(tasks: RunningTasks, context: TaskContext, ended = () => {}) {
    this.#runner.expect(this.state === 'new', 'a task ran twice');
    this.#runner.expect(!this.signal?.aborted, 'a task started after its abort');
    this.#runner.expect(!this.wait || isPending(this.wait), 'a task started after its call had settled');
    this.state = 'running';
    this.#startedAt = performance.now();
    this.#context = context;
    return tasks.perform(this.#plan.behaviour, this.value, this.error, (succeeds) => {
      this.state = succeeds ? 'returned' : 'threw';
      ended();
    });
  }

  /**
   * Checks the call after a flush. `mayRefuse` recognises the errors with which the primitive may reject a call that
   * has not started. `aborting` is whether the primitive is aborting its tasks.
   */
  check(mayRefuse: (error: any) => boolean, aborting = false) {
    const { status, value, error } = this.wait.result;
    const { runTimeout = Infinity } = this.#plan;
    const ranFor = performance.now() - this.#startedAt;
    if (status === 'resolved') same([this.state, value], ['returned', this.value]);
    else if (status === 'pending') {
      ok(this.waiting || this.running, 'a caller waits for a task that has ended');
      ok(ranFor < Math.max(1, runTimeout), 'a call outlasted its runTimeout');
    } else if (!this.wait.gaveUp() && !(error instanceof TimeoutError && ranFor >= runTimeout)) {
      ok(this.state === 'new' ? mayRefuse(error) : error === this.error, `a call failed with ${error}`);
    }
    if (!this.running) return;
    this.#runner.allowListenerOn(this.signal);
    const unwanted = aborting || status === 'rejected' || this.wait.overdue();
    same(this.#context!.signal.aborted, unwanted, "a task's signal does not show whether it is wanted");
  }
}
