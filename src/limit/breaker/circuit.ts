// The state machine behind a CircuitBreaker. Both `CircuitBreaker.run` and the attempts of a retry go through it.
//
// Invariants:
// - There is no timer. An open circuit turns half-open when its state is first read after the cooldown.
// - A half-open circuit lets one call through at a time. That call is the probe.
// - A call counts at most once, and only if the state has not changed since the call was admitted.
import { messageOf } from '../../core/arguments.js';
import { CircuitOpenError } from '../../core/errors.js';
import { type ErrorHandler, type Failure, hasName, ignore } from '../../core/failure.js';
import { captureContext } from '../../core/platform/async-context.js';
import { notify, report } from '../../core/run/error-sink.js';
import { now } from '../../core/schedule/now.js';
import { adopt } from '../../core/thenable.js';
import type { Resource } from '../../core/wait/resource.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import { internalWaiter, type Waiter } from '../../core/wait/waiter.js';
import type { FailureCounter } from './threshold.js';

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
  readonly newCounter: () => FailureCounter;
  readonly cooldown: number;
  readonly isFailure: ((error: unknown) => unknown) | undefined;
  readonly onChange: ((state: CircuitState) => unknown) | undefined;
  readonly onError: ErrorHandler | undefined;
}

/** The time between two changes of state. Each change makes a new object, so a call can tell if its own period is over. */
interface Period {
  readonly state: CircuitState;
  isProbing: boolean;
}

/**
 * One call that the circuit has let through. The first outcome that is reported counts, and later ones are ignored.
 * Always call `end`, once the call's function has returned or is sure not to start.
 */
export class BreakerCall {
  readonly #circuit: Circuit;
  readonly #period: Period;
  #mayCount = true;

  constructor(circuit: Circuit, period: Period) {
    this.#circuit = circuit;
    this.#period = period;
  }

  succeeded(): void {
    this.#count(undefined);
  }

  failed(error: unknown): void {
    this.#count({ error });
  }

  /**
   * Call this at the moment when a call that has started is aborted. A function that hangs may never return, so a
   * timeout counts as a failure right away. Any other abort says nothing about the service.
   */
  aborted(reason: unknown): void {
    if (hasName(reason, 'TimeoutError')) this.failed(reason);
  }

  /** If this call was a probe and had no outcome, another call may now probe. */
  end(): void {
    this.#mayCount = false;
    this.#period.isProbing = false;
  }

  #count(failure: Failure | undefined): void {
    if (!this.#mayCount) return;
    this.#mayCount = false;
    this.#circuit.record(this.#period, failure);
  }
}

export class Circuit implements Resource {
  readonly label: string;
  readonly #settings: CircuitSettings;
  /** `onChange` serves every caller, so it runs in the async context in which the breaker was created. */
  readonly #creatorContext = captureContext();
  readonly #openListeners = new WaitQueue();
  #period: Period = { state: 'closed', isProbing: false };
  #counter: FailureCounter;
  #openUntil = 0;
  /** The cause of a `CircuitOpenError`. It is always set while the circuit is not closed. */
  #lastFailure: Failure | undefined;

  constructor(settings: CircuitSettings) {
    this.label = settings.label;
    this.#settings = settings;
    this.#counter = settings.newCounter();
  }

  /** Reading this may end the cooldown, and so call the user's `onChange`. The two checks below read it too. */
  get state(): CircuitState {
    if (this.#period.state === 'open' && this.#openUntil <= now()) this.#changeTo('half-open');
    return this.#period.state;
  }

  /** Throws `CircuitOpenError` unless a call may go through now. */
  check(): void {
    const { state } = this;
    if (state === 'open' || this.#period.isProbing) throw this.#refusal();
  }

  /** Throws `CircuitOpenError` if the circuit will still be open in `delay` ms, so that waiting would be pointless. */
  checkAfter(delay: number): void {
    if (this.state === 'open' && this.#openUntil - now() > delay) throw this.#refusal();
  }

  /** Lets a call through. `check` must have passed, and none of the user's code may have run since. */
  admit(): BreakerCall {
    this.#period.isProbing = this.#period.state === 'half-open';
    return new BreakerCall(this, this.#period);
  }

  /**
   * Calls `callback` when the circuit next opens. That happens in the middle of a change of state, so `callback` must
   * run none of the user's code. Discard the result to stop listening.
   */
  onOpen(callback: () => void): Waiter<undefined> {
    return internalWaiter(this, '', undefined, callback, ignore).join(this.#openListeners);
  }

  /** Asks the user's `isFailure` about a call's error. If `isFailure` itself fails, we report that and answer true. */
  isFailure(error: unknown): boolean | Promise<boolean> {
    const { isFailure, onError } = this.#settings;
    if (isFailure === undefined) return true;
    const reportAndAssumeFailure = (thrown: unknown): boolean => {
      report(thrown, onError);
      return true;
    };
    try {
      const answer = adopt(isFailure(error));
      return answer instanceof Promise ? answer.then(Boolean, reportAndAssumeFailure) : Boolean(answer);
    } catch (thrown) {
      return reportAndAssumeFailure(thrown);
    }
  }

  /** Counts the outcome of a call that was admitted during `period`. Only `BreakerCall` calls this. */
  record(period: Period, failure: Failure | undefined): void {
    if (period !== this.#period) return;
    this.#lastFailure = failure ?? this.#lastFailure;
    const hasFailed = failure !== undefined;
    if (period.state === 'half-open') this.#changeTo(hasFailed ? 'open' : 'closed');
    else if (this.#counter(hasFailed)) this.#changeTo('open');
  }

  describe(): string {
    return this.#period.state;
  }

  #refusal(): CircuitOpenError {
    const { error } = this.#lastFailure as Failure;
    const isOpen = this.#period.state === 'open';
    // A caller that sleeps for `retryAfter` would spin if we said 0. So an open circuit says at least 1 ms. During a
    // probe the wait is unknown, and we give the cooldown that will follow if the probe fails.
    const retryAfter = isOpen ? Math.max(1, Math.ceil(this.#openUntil - now())) : this.#settings.cooldown;
    const status = isOpen ? `open for ${retryAfter} ms more` : 'half-open, and another call is probing';
    return new CircuitOpenError(`${this.label} is ${status}, after: ${messageOf(error)}`, {
      cause: error,
      retryAfter,
    });
  }

  #changeTo(state: CircuitState): void {
    const { newCounter, cooldown, onChange, onError } = this.#settings;
    this.#period = { state, isProbing: false };
    if (state === 'closed') this.#lastFailure = undefined;
    if (state === 'open') {
      this.#counter = newCounter();
      this.#openUntil = now() + cooldown;
      this.#openListeners.grantAll();
    }
    if (onChange !== undefined)
      this.#creatorContext.runInAsyncScope(notify<CircuitState>, undefined, onChange, state, onError);
  }
}
