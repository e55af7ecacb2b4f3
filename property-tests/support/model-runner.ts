// Runs one random sequence of commands against a primitive and against its model, and compares the two after each
// command. Commands run in the same tick until a `flush` command, which lets everything that is ready run.
//
// Commands are plain data and not `fc.commands`, so that a seed and a path are enough to replay a failure. The
// generators of commands here also serve invariant-runner.ts.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { vi } from 'vitest';
import { flush, listenersOn, spendSlice, track, type Tracked } from '../../test/support/async.js';
import { Call, Clock, type Limits, type Outcome } from './call-model.js';

/** A number names one of the signals that calls share. */
type SignalChoice = 'own' | 'aborted' | 0 | 1 | undefined;

export const signals = fc.constantFrom<SignalChoice>(undefined, undefined, 'own', 'own', 0, 0, 1, 'aborted');
export const timeouts = fc.constantFrom(undefined, undefined, undefined, undefined, 0, 1, 2, 5, Infinity);
/** An index for `pick`. A command uses such an index to choose among the things that exist when the command runs. */
export const picks = fc.nat(5);

/** Chooses one of `things`. The index counts from the end, where the things that are still in use tend to be. */
export const pick = <T>(things: readonly T[], index: number) => things.at(-1 - (index % things.length));

export const command = <const K extends string, F extends object = object>(
  weight: number,
  kind: K,
  fields?: { [P in keyof F]: fc.Arbitrary<F[P]> },
) => ({
  weight,
  arbitrary: fc.record({ kind: fc.constant(kind), ...fields }, { noNullPrototype: true }) as fc.Arbitrary<
    { kind: K } & F
  >,
});

type Weighted = { weight: number; arbitrary: fc.Arbitrary<unknown> };
export type CommandOf<W extends Weighted[]> = ValueOf<W[number]['arbitrary']>;
type ValueOf<A> = A extends fc.Arbitrary<infer T> ? T : never;

const common = [
  command(20, 'flush'),
  command(5, 'abortOwn', { which: picks }),
  command(5, 'abortShared', { which: fc.constantFrom(0, 0, 1) }),
  command(7, 'advance', { ms: fc.constantFrom(0, 1, 2, 5) }),
  command(1, 'spendSlice'),
];
type Common = CommandOf<typeof common>;
export type Sequence<C> = (C | Common)[];

/** Mixes a primitive's `own` commands with flushes, aborts and the passing of time. */
export const sequencesOf = <W extends Weighted[]>(own: W, maxLength = 80) =>
  fc.array(fc.oneof(...common, ...own), { maxLength, size: 'max' }) as fc.Arbitrary<Sequence<CommandOf<W>>>;

/**
 * Converts an error to the form that the models use, which is its name and any cause. The tests' own functions never
 * throw an `Error`, so what they throw is returned unchanged.
 */
export function comparableError(error: unknown) {
  if (!(error instanceof Error)) return error;
  return 'cause' in error ? { name: error.name, cause: error.cause } : error.name;
}

/** A primitive paired with its model. */
export interface SystemWithModel<C> {
  /** Applies a command to both the primitive and the model. */
  apply(command: C): void;
  /** Tells the model that callers have given up. */
  update(): void;
  /** Lets the model do what the primitive leaves for after the tick. */
  endTick?(): void;
  /** Compares the primitive with the model after each command. Promises are up to date only when `flushed` is true. */
  check(flushed: boolean): void;
  /** Shuts the primitive down. This must not abort a signal or advance the clock, because either could hide a leak. */
  end(): Promise<void> | void;
  /** The primitive's own count of blocked callers. */
  waiting(): number;
}

export class ModelRunner<C extends { kind: string }> {
  readonly clock = new Clock();
  readonly #calls: { real: Tracked; model: Call }[] = [];
  readonly #controllers: AbortController[] = [];
  readonly #own: AbortController[] = [];
  readonly #shared = [this.#newController(), this.#newController()];
  readonly #system: SystemWithModel<C>;

  constructor(build: (runner: ModelRunner<C>) => SystemWithModel<C>) {
    // A run that failed leaves its timers behind, and fast-check then makes more runs to shrink the failure.
    vi.clearAllTimers();
    this.#system = build(this);
  }

  async run(commands: Sequence<C>) {
    // A run that failed may have left the time slice spent. The new model starts with a fresh slice, so we end the old
    // slice first.
    await flush();
    for (const next of commands) {
      if (next.kind === 'flush') await this.flush();
      else {
        this.#apply(next);
        this.#check(false);
      }
    }
    await this.#system.end();
    await this.flush();
    ok(!this.#calls.some(({ real }) => real.status === 'pending'), 'a promise never settled');
    same(this.#system.waiting(), 0, 'a waiter is left');
    same(vi.getTimerCount(), 0, 'a timer is left');
  }

  async flush() {
    await flush();
    this.clock.endSlice(() => this.#system.endTick?.());
    this.#check(true);
  }

  signal(choice: SignalChoice) {
    if (choice === undefined) return undefined;
    if (typeof choice === 'number') return this.#shared[choice]!.signal;
    const controller = this.#newController();
    if (choice === 'own') this.#own.push(controller);
    else controller.abort('aborted beforehand');
    return controller.signal;
  }

  /** Creates the model of a new call. Pass the result's `limits` as the options of the real call. */
  call({ signal, timeout }: { signal: SignalChoice; timeout: Limits['timeout'] }) {
    return new Call({ signal: this.signal(signal), timeout });
  }

  /** From now on `promise` must be in the state of `model` after every flush. */
  pair<T>(model: Call, promise: Promise<T>) {
    const real = track(promise);
    this.#calls.push({ real, model });
    this.clock.deadline(
      model.limits.timeout,
      () => model.pending,
      () => this.#giveUp([model], 'TimeoutError'),
    );
    return real;
  }

  #newController() {
    const controller = new AbortController();
    this.#controllers.push(controller);
    return controller;
  }

  #apply(next: C | Common) {
    const known = next as Common;
    switch (known.kind) {
      case 'abortOwn':
        return this.#abort(pick(this.#own, known.which));
      case 'abortShared':
        // We replace the aborted controller. Otherwise most later calls would be rejected before they could wait.
        return this.#abort(this.#shared.splice(known.which, 1, this.#newController())[0]);
      case 'advance':
        vi.advanceTimersByTime(known.ms);
        return this.clock.advance(known.ms);
      case 'spendSlice':
        spendSlice();
        return this.clock.spendSlice();
      default:
        return this.#system.apply(next as C);
    }
  }

  #abort(controller: AbortController | undefined) {
    if (controller === undefined) return;
    controller.abort(`signal ${this.#controllers.indexOf(controller)} aborted`);
    this.#giveUp(this.#waitingOn(controller.signal), controller.signal.reason);
  }

  /**
   * All the calls leave before the model serves anybody, so that none of them can take the place that another gives up.
   */
  #giveUp(calls: Call[], reason: unknown) {
    for (const call of calls) call.giveUp(reason);
    this.#system.update();
  }

  #waitingOn(signal: AbortSignal) {
    return this.#calls
      .map(({ model }) => model)
      .filter((call) => call.pending && call.limits.signal === signal);
  }

  /** Whether a function that has returned still has a signal that follows `signal`. That link needs one listener. */
  #isFollowed(signal: AbortSignal) {
    return (
      !signal.aborted &&
      this.#calls.some(
        ({ model }) =>
          model.hasReadSignal && model.abortedWith === undefined && model.limits.signal === signal,
      )
    );
  }

  #check(flushed: boolean) {
    if (flushed) {
      same(
        this.#calls.map(({ real }) => outcomeOf(real)),
        this.#calls.map(({ model }) => model.outcome),
      );
    }
    this.#system.check(flushed);
    const signalsMade = this.#controllers.map(({ signal }) => signal);
    same(
      { timers: vi.getTimerCount(), listeners: signalsMade.map(listenersOn) },
      {
        timers: this.clock.timers.length,
        listeners: signalsMade.map((signal) =>
          Number(this.#waitingOn(signal).length > 0 || this.#isFollowed(signal)),
        ),
      },
    );
  }
}

function outcomeOf({ status, value, error }: Tracked): Outcome {
  if (status === 'pending') return { status };
  return status === 'resolved' ? { status, value } : { status, error: comparableError(error) };
}
