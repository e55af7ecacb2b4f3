// The state behind a circuit breaker. Invariants:
// - It needs no timer: an open circuit turns half-open when it is first looked at after its cooldown.
// - While it is half-open, at most one trial runs.
// - A trial's verdict counts once, and only if the state has not changed since it was admitted.
import { messageOf } from '../../core/arguments.js';
import { captureContext } from '../../core/platform/async-context.js';
import { CircuitOpenError } from '../../core/errors.js';
import { type ErrorHandler, type Failure, hasName, ignore } from '../../core/failure.js';
import { notify, report } from '../../core/run/error-sink.js';
import { now } from '../../core/schedule/now.js';
import type { Resource } from '../../core/wait/resource.js';
import { adopt } from '../../core/thenable.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import { internalWaiter, type Waiter } from '../../core/wait/waiter.js';
import type { Tally } from './threshold.js';

/**
 * The state of a {@link CircuitBreaker}.
 *
 * - `'closed'`: calls go through as usual.
 * - `'open'`: calls are rejected at once.
 * - `'half-open'`: one call goes through as a probe, to find out whether the service has recovered.
 */
export type CircuitState = 'closed' | 'open' | 'half-open';

export interface CircuitSettings {
  readonly label: string;
  readonly newTally: () => Tally;
  readonly cooldown: number;
  readonly isFailure: ((error: unknown) => unknown) | undefined;
  readonly onChange: ((state: CircuitState) => unknown) | undefined;
  readonly onError: ErrorHandler | undefined;
}

/** The time between two changes of state. */
interface Period {
  readonly state: CircuitState;
  probing: boolean;
}

/** One call that the circuit has let through. `end` must follow, once its function has returned. */
export class BreakerCall {
  readonly #circuit: Circuit;
  readonly #period: Period;
  #judged = false;

  constructor(circuit: Circuit, period: Period) {
    this.#circuit = circuit;
    this.#period = period;
  }

  succeeded(): void {
    this.#judge(undefined);
  }

  /** For what is a failure whatever `isFailure` would say. */
  failed(error: unknown): void {
    this.#judge({ error });
  }

  /** Calls `decided` just before the verdict counts. Gives a promise, which never rejects, if that has to wait. */
  threw(error: unknown, decided: () => void = ignore): Promise<void> | void {
    if (this.#judged) return decided();
    this.#judged = true;
    const record = (failed: unknown): void => {
      decided();
      this.#circuit.record(this.#period, failed ? { error } : undefined);
    };
    const verdict = this.#circuit.isFailure(error);
    return verdict instanceof Promise ? verdict.then(record) : record(verdict);
  }

  /** Its caller has given up. That says nothing about the service, unless the reason is that time ran out. */
  abandoned(reason: unknown): void {
    if (hasName(reason, 'TimeoutError')) this.failed(reason);
    this.#judged = true;
  }

  end(): void {
    this.#period.probing = false;
  }

  #judge(failure: Failure | undefined): void {
    if (this.#judged) return;
    this.#judged = true;
    this.#circuit.record(this.#period, failure);
  }
}

export class Circuit implements Resource {
  readonly label: string;
  readonly #settings: CircuitSettings;
  readonly #creator = captureContext();
  readonly #watchers = new WaitQueue();
  #period: Period = { state: 'closed', probing: false };
  #tally: Tally;
  #openUntil = 0;
  #lastFailure: Failure | undefined;

  constructor(settings: CircuitSettings) {
    this.label = settings.label;
    this.#settings = settings;
    this.#tally = settings.newTally();
  }

  get state(): CircuitState {
    if (this.#period.state === 'open' && this.#openUntil <= now()) this.#change('half-open');
    return this.#period.state;
  }

  /** Throws if a call made `delay` ms from now is sure to be refused, or with no `delay` if one is refused now. */
  check(delay?: number): void {
    if (this.state === 'closed') return;
    const { state, probing } = this.#period;
    const left = this.#openUntil - now();
    if (delay === undefined ? state === 'half-open' && !probing : left <= delay) return;
    const { error } = this.#lastFailure as Failure;
    // If the probe fails, that is the wait. 0 would make a caller spin.
    const retryAfter = state === 'open' ? Math.max(1, Math.ceil(left)) : this.#settings.cooldown;
    const status =
      state === 'open' ? `open for ${retryAfter} ms more` : 'half-open, and another call is probing';
    throw new CircuitOpenError(`${this.label} is ${status}, after: ${messageOf(error)}`, {
      cause: error,
      retryAfter,
    });
  }

  /** `check` must have passed just now. */
  admit(): BreakerCall {
    this.#period.probing = this.#period.state === 'half-open';
    return new BreakerCall(this, this.#period);
  }

  /** Calls back as it next opens, so `callback` must run no user code. Discard the result to withdraw. */
  onOpen(callback: () => void): Waiter<undefined> {
    return internalWaiter(this, '', undefined, callback, ignore).join(this.#watchers);
  }

  /** Its answer may be a `Promise`, which never rejects. */
  isFailure(error: unknown): unknown {
    const { isFailure, onError } = this.#settings;
    const broke = (thrown: unknown): true => (report(thrown, onError), true);
    try {
      const verdict = isFailure === undefined || adopt(isFailure(error));
      return verdict instanceof Promise ? verdict.catch(broke) : verdict;
    } catch (thrown) {
      return broke(thrown);
    }
  }

  record(period: Period, failure: Failure | undefined): void {
    if (period !== this.#period) return;
    this.#lastFailure = failure ?? this.#lastFailure;
    const failed = failure !== undefined;
    if (period.state === 'half-open') this.#change(failed ? 'open' : 'closed');
    else if (this.#tally(failed)) this.#change('open');
  }

  describe(): string {
    return this.#period.state;
  }

  #change(state: CircuitState): void {
    const { newTally, cooldown, onChange, onError } = this.#settings;
    this.#period = { state, probing: false };
    if (state === 'closed') this.#lastFailure = undefined;
    if (state === 'open') {
      this.#tally = newTally();
      this.#openUntil = now() + cooldown;
      this.#watchers.grantAll();
    }
    if (onChange !== undefined)
      this.#creator.runInAsyncScope(notify<CircuitState>, undefined, onChange, state, onError);
  }
}
