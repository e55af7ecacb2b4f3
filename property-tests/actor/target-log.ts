// The targets behind one actor or one key, and the log that they keep. A `ListTarget` reads its list before it waits,
// and writes the list afterwards. So calls that overlap or change places give other results than the same calls made
// one by one, and `TargetLog.check` finds the difference.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { type ActorRef, controlOf, StoppedError } from 'millrace';
import { type CallPlan, callPlans, type Gates } from '../support/gates.js';
import {
  isPending,
  type WaitLimitChoices,
  waitLimits,
  type InvariantRunner,
  type Wait,
} from '../support/invariant-runner.js';

export const callFields = {
  operation: fc.constantFrom('ask', 'ask', 'tell'),
  plan: callPlans,
  ...waitLimits,
};
type CallFields = WaitLimitChoices & { operation: 'ask' | 'tell'; plan: CallPlan };

export const capacities = fc.constantFrom(0, 1, 2, undefined);

/** How the first factory calls and disposals behave. Later ones succeed, so that every run can end. */
export const lifecyclePlans = fc.record({
  builds: fc.array(callPlans, { maxLength: 6 }),
  disposals: fc.array(callPlans, { maxLength: 6 }),
});
export interface LifecyclePlan {
  readonly builds: readonly CallPlan[];
  readonly disposals: readonly CallPlan[];
}
const SUCCEEDS_AT_ONCE: CallPlan = { duration: 'sync', fails: false };

/**
 * The life of one target. It lasts from the call of the factory until the factory fails or the target's disposal ends.
 */
export interface Incarnation {
  phase: 'building' | 'live' | 'disposing' | 'over';
  /** The last time that its build, a call on it or its disposal ended. */
  activeAt: number;
  crashed: boolean;
}

interface LoggedCall extends CallFields {
  readonly id: number;
  readonly error: string;
  /** Whether the call was made after a stop that refuses later calls. */
  readonly late: boolean;
  wait?: Wait;
  aborted?: () => boolean;
  ranOn?: Incarnation;
  ended?: boolean;
}

interface Hooks {
  add(call: LoggedCall, incarnation: Incarnation, conclude: () => number[]): number[] | Promise<number[]>;
  dispose(incarnation: Incarnation): void | Promise<void>;
}

export class ListTarget {
  #ids: number[] = [];
  readonly #incarnation: Incarnation;
  readonly #hooks: Hooks;

  constructor(incarnation: Incarnation, hooks: Hooks) {
    this.#incarnation = incarnation;
    this.#hooks = hooks;
  }

  add(call: LoggedCall) {
    const before = this.#ids;
    return this.#hooks.add(call, this.#incarnation, () => (this.#ids = [...before, call.id]));
  }

  [Symbol.asyncDispose]() {
    return this.#hooks.dispose(this.#incarnation) as Promise<void>;
  }
}

interface Rules {
  readonly name: string;
  readonly lifecyclePlan: LifecyclePlan;
  /** Whether the target is behind a second actor, where a call is out of reach of its caller's signal. */
  readonly nested?: boolean;
  /** Called when a method or the factory throws. Returns whether the error must end the target. */
  crashes?(error: string): boolean;
  building?(): void;
  disposing?(incarnation: Incarnation): void;
}

export class TargetLog {
  readonly incarnations: Incarnation[] = [];
  readonly calls: LoggedCall[] = [];
  readonly failedBuilds: unknown[] = [];
  readonly failedDisposals: unknown[] = [];
  /** From this time on, even a call that was made before the stop may be rejected with `StoppedError`. */
  abortsAt = Infinity;
  refusing = false;
  readonly #runner: InvariantRunner;
  readonly #gates: Gates;
  readonly #rules: Rules;
  #disposals = 0;

  constructor(runner: InvariantRunner, gates: Gates, rules: Rules) {
    this.#runner = runner;
    this.#gates = gates;
    this.#rules = rules;
  }

  get alive() {
    return this.incarnations.some(({ phase }) => phase !== 'over');
  }

  /** Whether some code of the user's is in progress. */
  get busy() {
    return (
      this.calls.some(({ ranOn, ended }) => ranOn && !ended) ||
      this.incarnations.some(({ phase }) => phase === 'building' || phase === 'disposing')
    );
  }

  get waiting() {
    return this.calls.filter(({ wait, ranOn }) => !ranOn && isPending(wait!)).length;
  }

  /** The number of tells that a mailbox has accepted and that have not run. */
  get acceptedButNotRun() {
    return this.calls.filter(({ wait, ranOn }) => !ranOn && wait!.result.status === 'resolved').length;
  }

  readonly build = () => {
    const { name, lifecyclePlan } = this.#rules;
    this.#runner.expect(!this.alive, 'two targets are alive at once');
    this.#rules.building?.();
    const { duration, fails } = lifecyclePlan.builds[this.incarnations.length] ?? SUCCEEDS_AT_ONCE;
    const incarnation: Incarnation = { phase: 'building', activeAt: performance.now(), crashed: false };
    const error = `${name}: build ${this.incarnations.push(incarnation)} failed`;
    return this.#gates.after(duration, () => {
      incarnation.phase = fails ? 'over' : 'live';
      incarnation.activeAt = performance.now();
      if (!fails) return new ListTarget(incarnation, { add: this.#add, dispose: this.#dispose });
      this.failedBuilds.push(error);
      this.#rules.crashes?.(error);
      throw error;
    });
  };

  post(ref: ActorRef<ListTarget>, next: CallFields) {
    const id = this.calls.length;
    const error = `${this.#rules.name}: call ${id} failed`;
    const call: LoggedCall = { ...next, id, error, late: this.refusing };
    this.calls.push(call);
    call.wait = this.#runner.wait<unknown>(next, (limits) => {
      call.aborted = () => limits.signal?.aborted === true;
      const bound = controlOf(ref).with(limits);
      return next.operation === 'ask' ? bound.add(call) : controlOf(bound).tell.add(call);
    });
  }

  /** Compares every outcome with a replay of the calls that ran. `reported` is what `onError` got. */
  check(reported: unknown[]) {
    const replays = new Map<Incarnation, number[]>();
    for (const { id, operation, plan, error, late, wait, ranOn, ended } of this.calls) {
      const { result, gaveUp } = wait!;
      if (late) ok(!ranOn && result.status === 'rejected', 'a call was taken after the stop');
      if (!ranOn) {
        ok(operation === 'tell' || result.status !== 'resolved', 'an ask resolved and never ran');
        if (result.status !== 'rejected' || gaveUp() || this.failedBuilds.includes(result.error)) continue;
        ok(result.error instanceof StoppedError, `a call was rejected with ${result.error}`);
        ok(late || performance.now() >= this.abortsAt, 'a call was refused with no abort');
        continue;
      }

      const value = [...(replays.get(ranOn) ?? []), id];
      replays.set(ranOn, value);
      const undelivered = ended === true && plan.fails && (operation === 'tell' || gaveUp());
      same(
        reported.filter((one) => one === error).length,
        Number(undelivered),
        'onError miscounted a failure',
      );
      if (operation === 'tell') same(result.status, 'resolved', 'a tell ran and did not resolve');
      else if (gaveUp()) continue;
      else if (!ended) same(result, { status: 'pending' });
      else same(result, plan.fails ? { status: 'rejected', error } : { status: 'resolved', value });
    }
  }

  readonly #add: Hooks['add'] = (call, incarnation, conclude) => {
    const runner = this.#runner;
    runner.expect(call.wait !== undefined, "a method ran in its caller's stack");
    runner.expect(!this.busy, 'a call overlaps other work on its target');
    runner.expect(
      incarnation.phase === 'live' && !incarnation.crashed,
      'a call ran on a crashed or disposed target',
    );
    runner.expect(!this.calls.slice(call.id).some(({ ranOn }) => ranOn), 'a call ran twice or out of order');
    if (call.operation === 'ask' && !this.#rules.nested) {
      runner.expect(!call.aborted!() && call.wait?.result.status !== 'rejected', 'a rejected call ran');
    }
    call.ranOn = incarnation;
    return this.#gates.after(call.plan.duration, () => {
      const value = conclude();
      call.ended = true;
      incarnation.activeAt = performance.now();
      if (!call.plan.fails) return value;
      incarnation.crashed = this.#rules.crashes?.(call.error) ?? false;
      throw call.error;
    });
  };

  readonly #dispose: Hooks['dispose'] = (incarnation) => {
    this.#runner.expect(incarnation.phase === 'live', 'a target was disposed twice');
    this.#runner.expect(!this.busy, 'a target was disposed during a call');
    this.#rules.disposing?.(incarnation);
    incarnation.phase = 'disposing';
    const { duration, fails } = this.#rules.lifecyclePlan.disposals[this.#disposals++] ?? SUCCEEDS_AT_ONCE;
    const error = `${this.#rules.name}: disposal ${this.#disposals} failed`;
    return this.#gates.after(duration, () => {
      incarnation.phase = 'over';
      incarnation.activeAt = performance.now();
      if (!fails) return;
      this.failedDisposals.push(error);
      throw error;
    });
  };
}

/** How many of the errors that `onError` got stand for a tell that was taken and then never ran. */
export const discardsIn = (reported: unknown[], failedBuilds: unknown[]) =>
  reported.filter((error) => error instanceof StoppedError || failedBuilds.includes(error)).length;

/** Each failure of a disposer must reach `onError` once, or else reject one of `endings`. */
export function checkDisposalErrorsDelivered(
  failures: unknown[],
  reported: unknown[],
  endings: { error?: unknown }[],
) {
  for (const failure of failures) {
    const reports = reported.filter((error) => error === failure).length;
    ok(reports <= 1, "a disposer's failure was reported twice");
    ok(reports === 1 || endings.some(({ error }) => error === failure), "a disposer's failure was lost");
  }
}
