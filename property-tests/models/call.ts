// What all the models share: a caller, and time. An error of the library is modelled by its name.

export type Outcome =
  { status: 'pending' } | { status: 'resolved'; value: unknown } | { status: 'rejected'; error: unknown };

export interface Limits {
  signal?: AbortSignal | undefined;
  timeout?: number | undefined;
}

/** One promise. The first outcome that it is given stands. */
export class Call {
  outcome: Outcome = { status: 'pending' };
  /** The reason on the signal of the function that runs for this call. */
  abortedWith: unknown = undefined;
  readonly limits: Limits;
  /** Whether a function that ran for this call has read its signal, which then goes on following the caller's. */
  lent = false;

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

export class Clock {
  #now = 0;
  #timers: { at: number; wanted: () => boolean; fire: () => void }[] = [];

  get timers() {
    return this.#timers.filter((timer) => timer.wanted());
  }

  after(ms: number | undefined, wanted: () => boolean, fire: () => void) {
    if (ms !== undefined && ms !== Infinity) this.#timers.push({ at: this.#now + ms, wanted, fire });
  }

  advance(ms: number) {
    this.#now += ms;
    // The sort is stable, so timers that are due together fire in the order in which they were set.
    const due = this.#timers.filter(({ at }) => at <= this.#now).sort((a, b) => a.at - b.at);
    this.#timers = this.#timers.filter(({ at }) => at > this.#now);
    for (const timer of due) if (timer.wanted()) timer.fire();
  }
}
