// The model of a caller that shares one run of a function with other callers, as in a Batcher or a SingleFlight. The
// model works out from the signal and the clock whether the caller has left, so it knows that even between flushes.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { OverflowError, TimeoutError } from 'millrace';
import type { Limits } from '../support/call-model.js';
import {
  isPending,
  type WaitLimitChoices,
  type InvariantRunner,
  type Wait,
} from '../support/invariant-runner.js';

export class Caller {
  wait!: Wait;
  /** The outcome that the caller must get, unless the caller leaves first. */
  due: { status: 'resolved' | 'rejected'; outcome: unknown } | undefined;
  /** True once the function has started for this caller. */
  served = false;
  #signal: AbortSignal | undefined;
  #deadline = Infinity;
  #wasRefused = false;
  /** When the run that it shares reaches its `runTimeout`. */
  runEndsAt = Infinity;

  /** Whether the caller has left. This is exact except inside a timer's callback. */
  get gone() {
    return this.#signal?.aborted === true || performance.now() >= Math.min(this.#deadline, this.runEndsAt);
  }

  /**
   * `gone` for use inside a timer's callback, when the caller's own timer may be due in the same millisecond and not
   * have fired yet.
   */
  get surelyGone() {
    return this.#signal?.aborted === true || performance.now() > Math.min(this.#deadline, this.runEndsAt);
  }

  /** After a flush: whether the caller's own limits, `maxWaiting` or the `runTimeout` have rejected the call. */
  get gaveUp() {
    const { error } = this.wait.result;
    if (this.#wasRefused) return error instanceof OverflowError;
    const runTimedOut = error instanceof TimeoutError && performance.now() >= this.runEndsAt;
    return runTimedOut || this.wait.gaveUp();
  }

  /** After a flush: whether the caller has no more use for the function, or for what the function left open. */
  get hasLostInterest() {
    return this.gaveUp || this.#signal?.aborted === true;
  }

  /** Makes the call. `join` adds the caller to the model, unless the caller's signal has already aborted. */
  call(
    runner: InvariantRunner,
    choices: WaitLimitChoices,
    join: () => void,
    call: (limits: Limits) => Promise<unknown>,
  ) {
    this.wait = runner.wait(choices, (limits) => {
      const { signal, timeout = Infinity } = limits;
      this.#signal = signal;
      this.#deadline = performance.now() + Math.max(1, timeout);
      runner.allowListenerOn(signal);
      if (!this.gone) join();
      const result = call(limits);
      if (timeout === 0 && !this.served) this.#deadline = -Infinity;
      return result;
    });
  }

  /** Records that the call was refused because of `maxWaiting`. */
  refuse() {
    this.#wasRefused = true;
    this.#deadline = -Infinity;
  }

  /** Checks the call's outcome after a flush. */
  check(mayRefuse: (error: unknown) => boolean = () => false) {
    const { status, value, error } = this.wait.result;
    if (this.gaveUp) return;
    ok(!isPending(this.wait) || performance.now() < this.runEndsAt, 'a call outlasted the runTimeout');
    if (this.due) same({ status, outcome: status === 'resolved' ? value : error }, this.due);
    else ok(isPending(this.wait) || mayRefuse(error), `a call was ${status} with ${value ?? error}`);
  }
}

export const runTimeouts = fc.constantFrom(undefined, undefined, 2, 4);

export const isWanted = ({ callers }: { callers: Caller[] }) => callers.some((caller) => !caller.gone);
