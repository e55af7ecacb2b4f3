// Decides where each failure of a run goes. A run can throw only one error, but several things may fail while it stops.
//
// - The failure that stops the run is thrown to the user.
// - If there is none, the first failure of a cleanup or of an acknowledgement is thrown instead.
// - A source's failure travels through the stages behind the source's items, so a stop can overtake it. It is recorded
//   when it sets out, and marked when it reaches the user's code. If it has not been marked by the end, it is
//   undelivered.
// - Every other failure is suppressed. Undelivered and suppressed failures go to the pipeline's `onError`.
import { carries, type ErrorHandler, type Failure, isStandardCancellation } from '../../core/failure.js';
import { ErrorSink } from '../../core/run/error-sink.js';
import { isObject } from '../../core/thenable.js';
import type { Exit } from '../tracking/lineage.js';

/** What the log needs from its run. */
export interface LoggedRun {
  readonly isStopped: boolean;
  readonly exit: Exit | undefined;
  /** Gives a source's error to the pipeline that reads this one, if there is such a pipeline. */
  forwardSourceError(error: unknown): void;
}

export class FailureLog {
  /** The failure that stopped the run. */
  primary: Failure | undefined;
  #cleanup: Failure | undefined;
  readonly #run: LoggedRun;
  readonly #sink: ErrorSink;
  // Most runs never fail, so these two are created on demand.
  #pendingSourceFailures: Set<Failure> | undefined;
  #reportedErrors: WeakSet<object> | undefined;
  #isClosed = false;

  constructor(run: LoggedRun, onError: ErrorHandler | undefined) {
    this.#run = run;
    this.#sink = new ErrorSink(onError);
  }

  /** The failure that the run throws, as far as it is known yet. */
  get outcome(): Failure | undefined {
    return this.primary ?? this.#cleanup;
  }

  /** Records a source's failure that is setting out towards the end. */
  record(failure: Failure): void {
    this.#pendingSourceFailures ??= new Set();
    this.#pendingSourceFailures.add(failure);
  }

  /** The user's code has been given `failure`, so it needs no report. */
  markDelivered(failure: Failure): void {
    this.#pendingSourceFailures?.delete(failure);
  }

  /** Records the failure of a cleanup or an acknowledgement. It fails a run that has no other, even after a `break`. */
  recordCleanupError(error: unknown): void {
    if (this.#cleanup === undefined && !this.#isClosed) this.#cleanup = { error };
    else this.suppress(error);
  }

  /** Reports an error that came too late to be thrown, unless that error only repeats the run's own abort. */
  suppress(error: unknown): void {
    const { isStopped, exit } = this.#run;
    if (!(isStopped && isStandardCancellation(error, exit?.reason))) this.#sink.offer(error);
  }

  /** Reports a source's error that will never reach the end, unless the run throws the same error. */
  undelivered(error: unknown): void {
    if (!carries(this.outcome, error)) this.reportSourceError(error);
  }

  /** Gives a source's error to `onError`, or else to the pipeline that reads this one. */
  reportSourceError(error: unknown): void {
    if (!this.#isFirstReportOf(error)) return;
    if (this.#sink.hasHandler) this.suppress(error);
    else if (!isStandardCancellation(error, this.#run.exit?.reason)) this.#run.forwardSourceError(error);
  }

  /** Reports the error of a user's callback. Without `onError`, it becomes an unhandled rejection. */
  reportCallbackError(error: unknown): void {
    this.#sink.report(error);
  }

  /** The run is settling. Reports every failure that will not be thrown, and returns the one that will. */
  close(): Failure | undefined {
    this.#isClosed = true;
    const { outcome } = this;
    if (this.primary !== undefined && this.#cleanup !== undefined) this.suppress(this.#cleanup.error);
    const pending = this.#pendingSourceFailures ?? [];
    this.#pendingSourceFailures = undefined;
    for (const { error } of pending) this.undelivered(error);
    return outcome;
  }

  /** Many sources, or many branches, may fail with one error. The user should hear of that error only once. */
  #isFirstReportOf(error: unknown): boolean {
    if (!isObject(error)) return true;
    this.#reportedErrors ??= new WeakSet();
    if (this.#reportedErrors.has(error)) return false;
    this.#reportedErrors.add(error);
    return true;
  }
}
