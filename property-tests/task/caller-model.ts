// A caller that shares a function's run with others. Whether it has left is known at any moment, not only at rest.
import { deepStrictEqual as same, ok } from 'node:assert';
import fc from 'fast-check';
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
  /** What it must get unless it leaves first. */
  due: { status: 'resolved' | 'rejected'; outcome: unknown } | undefined;
  /** Set as the function starts for it. */
  served = false;
  #signal: AbortSignal | undefined;
  #deadline = Infinity;
  #wasRefused = false;
  /** When the run that it shares reaches its `runTimeout`. */
  runEndsAt = Infinity;

  /** Exact between timers. */
  get gone() {
    return this.#signal?.aborted === true || performance.now() >= Math.min(this.#deadline, this.runEndsAt);
  }

  /** For use inside a timer, as its own may be due in the same millisecond and yet to fire. */
  get surelyGone() {
    return this.#signal?.aborted === true || performance.now() > Math.min(this.#deadline, this.runEndsAt);
  }

  /** At rest: whether its own limits, `maxWaiting` or its run's `runTimeout` have rejected it. */
  get gaveUp() {
    const { error } = this.wait.result;
    if (this.#wasRefused) return error instanceof OverflowError;
    const runTimedOut = error instanceof TimeoutError && performance.now() >= this.runEndsAt;
    return runTimedOut || this.wait.gaveUp();
  }

  /** At rest: whether it has no more use for the function, or for what that left open. */
  get hasLostInterest() {
    return this.gaveUp || this.#signal?.aborted === true;
  }

  /** `join` puts it into the model, unless it is refused at the door. */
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

  /** Its call was refused because of `maxWaiting`. */
  refuse() {
    this.#wasRefused = true;
    this.#deadline = -Infinity;
  }

  /** At rest. */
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
