// Counts how an actor's calls have ended, and sends each error to its caller or to `onError`.
import type { CallerContext } from '../core/platform/async-context.js';
import type { ErrorSink } from '../core/run/error-sink.js';
import { Job } from '../core/run/job.js';
import type { Envelope } from './envelope.js';
import type { Consumer } from './mailbox.js';

export class Outcomes {
  // `ActorStats` explains these counts.
  handled = 0;
  failed = 0;
  dropped = 0;
  restarts = 0;
  readonly errors: ErrorSink;
  readonly #actor: Consumer;

  constructor(actor: Consumer, errors: ErrorSink) {
    this.#actor = actor;
    this.errors = errors;
  }

  counts(): { handled: number; failed: number; dropped: number; restarts: number } {
    const { handled, failed, dropped, restarts } = this;
    return { handled, failed, dropped, restarts };
  }

  /** The code that handled `envelope` has thrown. */
  fail({ kind, caller, job }: Envelope<unknown>, error: unknown): void {
    this.failed++;
    if (caller?.pending) return caller.fail(error);
    if (job.isCancellation(error)) return;
    // The caller of an `ask` has given up, so its error may be discarded if there is no `onError`. Other messages never
    // had a caller to receive the error, so their errors must be reported.
    if (kind === 'ask') this.offerFor(job.caller, error);
    else this.reportFor(job.caller, error);
  }

  /** Accounts for accepted `tell`s that an abort has discarded. */
  drop(tells: readonly Envelope<unknown>[]): void {
    this.dropped += tells.length;
    if (!this.errors.hasHandler) return;
    for (const { job } of tells) this.reportFor(job.caller, this.#actor.stoppedError('tell'));
  }

  /**
   * Reports an error in the async context of the caller whose call it came from. That caller does not wait for what
   * `onError` does, and the deadlock detector must not think so. So `onError` runs as a job of its own.
   */
  reportFor(caller: CallerContext | undefined, error: unknown): void {
    const job = new Job(this.#actor, undefined, 0, caller);
    job.start((thrown) => this.errors.report(thrown), error);
    job.end();
  }

  /** Like `reportFor`, except that the error is discarded if there is no `onError`. */
  offerFor(caller: CallerContext | undefined, error: unknown): void {
    if (this.errors.hasHandler) this.reportFor(caller, error);
  }
}
