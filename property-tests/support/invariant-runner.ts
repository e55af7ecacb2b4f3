// Runs one random sequence of commands against a primitive, and checks invariants after each flush. A flush lets
// everything that is ready run, while no time passes. At the end, no promise, timer or listener may be left.
//
// A `ModelRunner` needs a model that predicts every outcome. That rules out primitives that make random choices, and
// commands that land between two microtasks. This runner allows both.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { TimeoutError } from 'millrace';
import { vi } from 'vitest';
import {
  flush,
  listenersOn,
  microtasks,
  spendSlice,
  track,
  type Tracked,
  unhandledDuring,
} from '../../test/support/async.js';
import {
  command,
  type CommandOf,
  pick,
  type Sequence,
  sequencesOf,
  signals,
  timeouts,
} from './model-runner.js';
import type { Limits } from './call-model.js';

/** The fields of a command that waits. */
export const waitLimits = { signal: signals, timeout: timeouts };
const waitingCommand = command(0, 'any', waitLimits);
export type WaitLimitChoices = Omit<CommandOf<[typeof waitingCommand]>, 'kind'>;

const microtasksCommand = command(20, 'microtasks', { count: fc.constantFrom(1, 1, 2, 3, 5) });
type Step<C> = Sequence<C | CommandOf<[typeof microtasksCommand]>>[number];

export const stepsOf = <W extends Parameters<typeof sequencesOf>[0]>(own: W) =>
  sequencesOf([microtasksCommand, ...own]) as fc.Arbitrary<Step<CommandOf<W>>[]>;

export interface SystemUnderTest<C> {
  apply(command: C): void;
  /** Checks what must hold once everything that is ready has run. */
  checkAfterFlush(): void;
  /** Brings every call to its end. */
  end(): Promise<void>;
  /**
   * If true, the runner flushes before each millisecond passes. Anything that is late is then the primitive's fault.
   */
  readonly flushesEachMs?: boolean;
}

export interface Wait<T = any> {
  readonly result: Tracked<T>;
  /** Whether the call was rejected by its own signal or timeout. */
  readonly gaveUp: () => boolean;
  readonly overdue: () => boolean;
}

export const isPending = ({ result }: { result: Tracked }) => result.status === 'pending';

export class InvariantRunner {
  /** Whether nothing has happened since the last flush. */
  isFlushed = true;
  readonly #faults: string[] = [];
  readonly #waits: Wait[] = [];
  readonly #signals: AbortSignal[] = [];
  readonly #mayKeepListener = new Set<AbortSignal | undefined>();
  readonly #own: AbortController[] = [];
  readonly #shared = new Map<number, AbortController>();
  #system!: SystemUnderTest<any>;

  static async run<C>(steps: Step<C>[], build: (runner: InvariantRunner) => SystemUnderTest<C>) {
    vi.clearAllTimers();
    const runner = new InvariantRunner();
    const unhandled = await unhandledDuring(() => runner.#run(steps, build));
    same(unhandled, [], 'a rejection went unhandled');
  }

  /**
   * An assertion for use in callbacks, where the library would catch a thrown error. The next flush reports the fault.
   */
  expect(condition: boolean, fault: string) {
    if (!condition) this.#faults.push(fault);
  }

  /**
   * When a function reads its own signal, that signal goes on following the caller's `signal`. So one listener may stay
   * on `signal` at the end.
   */
  allowListenerOn(signal: AbortSignal | undefined) {
    this.#mayKeepListener.add(signal);
  }

  limits({ signal: choice, timeout }: WaitLimitChoices): Limits {
    if (choice === undefined) return { timeout };
    if (choice === 'aborted') return { signal: AbortSignal.abort('aborted beforehand'), timeout };
    const controller = (choice === 'own' ? undefined : this.#shared.get(choice)) ?? new AbortController();
    if (choice === 'own') this.#own.push(controller);
    else this.#shared.set(choice, controller);
    this.#signals.push(controller.signal);
    return { signal: controller.signal, timeout };
  }

  /** Makes a call, which must reject as soon as its signal aborts or its timeout passes, unless `held` returns true. */
  wait<T>(choices: WaitLimitChoices, call: (limits: Limits) => Promise<T>, held = () => false): Wait<T> {
    const limits = this.limits(choices);
    const { signal, timeout = Infinity } = limits;
    const due = performance.now() + timeout;
    const result = track(call(limits));
    const wait = {
      result,
      gaveUp: () =>
        result.status === 'rejected' &&
        ((signal?.aborted === true && result.error === signal.reason) ||
          (result.error instanceof TimeoutError && performance.now() >= due)),
      // A timer of 0 ms, too, fires only when the clock is next advanced.
      overdue: () =>
        !held() && (signal?.aborted === true || performance.now() >= due + (timeout === 0 ? 1 : 0)),
    };
    this.#waits.push(wait);
    return wait;
  }

  async flush() {
    await flush();
    same(this.#faults, []);
    ok(!this.#waits.some((wait) => isPending(wait) && wait.overdue()), 'a call outlasted its limits');
    this.#system.checkAfterFlush();
    this.isFlushed = true;
  }

  /** Flushes before each millisecond but not after the last, so that the next command can run just after a timer. */
  async advance(ms: number) {
    for (let passed = 0; passed < ms; passed++) {
      await this.flush();
      vi.advanceTimersByTime(1);
    }
    this.isFlushed = false;
  }

  /** Repeats `step` until `left` returns false. If that never happens, the test fails instead of hanging. */
  async drain(left: () => boolean, step: () => Promise<void> | void) {
    await this.flush();
    for (let round = 0; left(); round++) {
      ok(round < 2000, 'the work never ends');
      await step();
      await this.flush();
    }
  }

  async #run<C>(steps: Step<C>[], build: (runner: InvariantRunner) => SystemUnderTest<C>) {
    this.#system = build(this);
    for (const step of steps as Step<never>[]) {
      // Only these three kinds of step may await. Otherwise no two commands would run in the same tick.
      if (step.kind === 'flush') await this.flush();
      else if (step.kind === 'microtasks') await microtasks(step.count - 1);
      else if (step.kind === 'advance' && this.#system.flushesEachMs) await this.advance(step.ms);
      else this.#apply(step);
    }
    await this.#system.end();
    await this.flush();
    ok(!this.#waits.some(isPending), 'a promise never settled');
    same(vi.getTimerCount(), 0, 'a timer is left');
    const allowed = (signal: AbortSignal) => Number(this.#mayKeepListener.has(signal) && !signal.aborted);
    ok(!this.#signals.some((signal) => listenersOn(signal) > allowed(signal)), 'a listener is left');
  }

  #apply(step: Step<never>) {
    if (step.kind === 'advance') vi.advanceTimersByTime(step.ms);
    else if (step.kind === 'abortOwn') pick(this.#own, step.which)?.abort('own signal aborted');
    else if (step.kind === 'abortShared') {
      const controller = this.#shared.get(step.which);
      this.#shared.delete(step.which);
      controller?.abort('shared signal aborted');
    } else if (step.kind === 'spendSlice') spendSlice();
    else this.#system.apply(step);
    this.isFlushed = false;
  }
}
