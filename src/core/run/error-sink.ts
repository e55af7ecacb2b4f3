// Where an error goes when no caller is waiting for it. docs/concepts.md has the table that users see.
import { type ErrorHandler, type Failure, isCancellation } from '../failure.js';
import type { CallerContext } from '../platform/async-context.js';
import { RESOLVED } from '../schedule/time-slice.js';
import { adopt } from '../thenable.js';
import type { Job } from './job.js';

/** An object's `onError` option. Each method takes the async context in which to call the handler. None of them throws. */
export class ErrorSink {
  readonly #onError: ErrorHandler | undefined;

  constructor(onError: ErrorHandler | undefined) {
    this.#onError = onError;
  }

  get hasHandler(): boolean {
    return this.#onError !== undefined;
  }

  /** For an error that must not go unnoticed. Without a handler, it becomes an unhandled rejection. */
  report(error: unknown, context?: CallerContext): void {
    if (context === undefined) report(error, this.#onError);
    else context.runInAsyncScope(report, undefined, error, this.#onError);
  }

  /** For an error that may go unnoticed. Without a handler, it is discarded. */
  offer(error: unknown, context?: CallerContext): void {
    if (this.hasHandler) this.report(error, context);
  }

  /**
   * `offer` for an error of work that may have been aborted. A function that is aborted usually throws the abort's
   * reason, or an error of its own that means the same. That is no news to the user, so it is discarded.
   */
  offerUnlessCancellation(error: unknown, abort: Failure | undefined, context?: CallerContext): void {
    if (abort === undefined || !isCancellation(error, abort.error)) this.offer(error, context);
  }

  /** For the error of a job whose callers have all left. */
  offerUndelivered(job: Job, error: unknown): void {
    this.offerUnlessCancellation(error, job.abortedWith, job.caller);
  }
}

/** Gives `error` to `onError`, or makes it an unhandled rejection if there is no handler. It never throws. */
export function report(error: unknown, onError: ErrorHandler | undefined): void {
  if (onError !== undefined) return notify(onError, error, undefined);
  // The error may be a stack overflow. Node records a rejection by calling a function of its own, and loses the rejection
  // if that call overflows too. So we reject in a microtask, which has an empty stack.
  void RESOLVED.then(() => {
    throw error;
  });
}

/** Calls a user's callback whose result nobody awaits, such as `onDrop`, and reports its failure. It never throws. */
export function notify<T>(
  callback: (value: T) => unknown,
  value: T,
  onError: ErrorHandler | undefined,
): void {
  try {
    const result = adopt(callback(value));
    if (result instanceof Promise) result.catch((error: unknown) => report(error, onError));
  } catch (error) {
    report(error, onError);
  }
}
