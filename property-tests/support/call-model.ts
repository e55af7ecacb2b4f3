// The parts that all models share: a call, and a clock. A model represents an error of the library by the error's name.

export type Outcome =
  { status: 'pending' } | { status: 'resolved'; value: unknown } | { status: 'rejected'; error: unknown };

export interface Limits {
  signal?: AbortSignal | undefined;
  timeout?: number | undefined;
}

/** The model of one promise. Like a promise, it keeps the first outcome that it is given. */
export class Call {
  outcome: Outcome = { status: 'pending' };
  /** The reason on the signal of the function that runs for this call. */
  abortedWith: unknown = undefined;
  readonly limits: Limits;
  /** Whether a function that ran for this call has read its signal, which then goes on following the caller's. */
  hasReadSignal = false;

  constructor(limits: Limits = {}) {
    this.limits = limits;
  }

  get pending() {
    return this.outcome.status === 'pending';
  }

  settle(outcome: Outcome) {
    if (this.pending) this.outcome = outcome;
  }

  resolve(value?: unknown) {
    this.settle({ status: 'resolved', value });
  }

  reject(error: unknown) {
    this.settle({ status: 'rejected', error });
  }

  giveUp(reason: unknown) {
    if (this.pending) this.abortedWith ??= reason;
    this.reject(reason);
  }

  /** Rejects the call if its signal has already aborted. */
  mayStart() {
    if (this.limits.signal?.aborted) this.reject(this.limits.signal.reason);
    return this.pending;
  }

  /** Rejects the call if it has no time to wait. */
  mayWait() {
    if (this.limits.timeout === 0) this.reject('TimeoutError');
    return this.pending;
  }
}

/** One run of a user's function. `ending` is what it returns or throws, pending until that is decided. */
export interface Work {
  readonly id: number;
  readonly call: Call;
  ending: Outcome;
}

interface Timer {
  readonly at: number;
  /** False once the real timer should have been cleared. */
  readonly wanted: () => boolean;
  readonly fire: () => void;
}

export class Clock {
  #now = 0;
  #timers: Timer[] = [];
  #isSliceSpent = false;
  /** The deadlines of 0 ms that came due while the time slice was spent. */
  readonly #postponed: Timer[] = [];

  get timers() {
    return this.#timers.filter((timer) => timer.wanted());
  }

  after(ms: number | undefined, wanted: () => boolean, fire: () => void) {
    if (ms !== undefined && ms !== Infinity) this.#timers.push({ at: this.#now + ms, wanted, fire });
  }

  /**
   * `after` for a timeout. A timeout of 0 must not hit a call that was only put off by a spent time slice. So if it
   * comes due during such a slice, it expires only after the event loop's next turn.
   */
  deadline(ms: number | undefined, wanted: () => boolean, fire: () => void) {
    this.after(ms, wanted, () => {
      if (ms === 0 && this.#isSliceSpent) this.#postponed.push({ at: this.#now, wanted, fire });
      else fire();
    });
  }

  spendSlice() {
    this.#isSliceSpent = true;
  }

  /** The event loop has had a turn. `endTick` is called first, and again after each postponed deadline. */
  endSlice(endTick: () => void) {
    this.#isSliceSpent = false;
    endTick();
    for (const timer of this.#postponed.splice(0)) {
      if (timer.wanted()) timer.fire();
      endTick();
    }
  }

  advance(ms: number) {
    this.#now += ms;
    // The sort is stable, so timers that are due together fire in the order in which they were set.
    const due = this.#timers.filter(({ at }) => at <= this.#now).sort((a, b) => a.at - b.at);
    this.#timers = this.#timers.filter(({ at }) => at > this.#now);
    for (const timer of due) if (timer.wanted()) timer.fire();
  }
}
