import type { RestartPolicy } from '../../actor/restarts.js';
import { type CallerContext, captureContext } from '../../core/platform/async-context.js';
import type { ErrorSink } from '../../core/run/error-sink.js';
import { soon } from '../../core/schedule/time-slice.js';
import { startTimer, type StopTimer } from '../../core/schedule/timers.js';
import { type ThreadCrash, crashOf } from './crash.js';
import { finish } from './calls-in-flight.js';
import type { ThreadMailbox } from './thread-mailbox.js';
import { type ThreadEnd, ThreadConnection, type ThreadSettings } from './thread-connection.js';

/** The worker pool, as one of its supervised workers sees it. */
export interface WorkerParent {
  readonly mailbox: ThreadMailbox;
  readonly errors: ErrorSink;
  /** Whether any call is waiting for a thread. */
  readonly hasWaitingCalls: boolean;
  /**
   * Whether any thread has called `host`. That proves that the worker's file can load, so a later failure is worth a
   * retry.
   */
  hasLoaded: boolean;
  restarts: number;
  wake(): void;
  /**
   * Stops the pool for good. `restarted` is true if the restart limit was exceeded, and false if no restart could help.
   */
  giveUp(error: unknown, restarted: boolean): void;
  disposalFailed(error: unknown): void;
}

/** Keeps one thread of a pool running. It starts the thread, and after a crash it asks the restart policy what to do. */
export class SupervisedWorker {
  thread: ThreadConnection | undefined;
  readonly #parent: WorkerParent;
  readonly #threadSettings: ThreadSettings;
  readonly #policy: RestartPolicy;
  /** A thread's events belong to no caller, so they are handled in the async context in which the pool was created. */
  readonly #creator: CallerContext = captureContext();
  #endBackoff: StopTimer | undefined;

  constructor(parent: WorkerParent, threadSettings: ThreadSettings, policy: RestartPolicy) {
    this.#parent = parent;
    this.#threadSettings = threadSettings;
    this.#policy = policy;
  }

  start(): void {
    this.#endBackoff = undefined;
    const parent = this.#parent;
    const inContext =
      <A extends unknown[]>(action: (...args: A) => void) =>
      (...args: A): void =>
        this.#creator.runInAsyncScope(action, undefined, ...args);
    try {
      this.thread = new ThreadConnection(this.#threadSettings, {
        greeted: () => {
          parent.hasLoaded = true;
        },
        changed: () => parent.wake(),
        failed: inContext((error, isDelivered) => this.#failed(error, isDelivered)),
        dropped: inContext((error) => parent.errors.offer(error)),
        ended: inContext((end) => this.#ended(end)),
      });
    } catch (error) {
      const crash = crashOf('load', error, this.#threadSettings.label);
      // `spawn` has thrown. We handle that later, from a new stack, for two reasons. At the first start, the user does
      // not have the ref yet. At a restart, a `spawn` that keeps failing would cause an endless recursion.
      soon(
        parent.mailbox,
        'turn',
        inContext(() => this.#ended({ crash, isDelivered: false, cleanupFailure: undefined, lost: [] })),
      );
    }
    parent.wake();
  }

  /** Cancels a restart that is waiting for its backoff delay. */
  cancelRestart(): void {
    this.#endBackoff?.();
  }

  readonly #report = (error: unknown): void => this.#parent.errors.report(error);

  #failed(error: unknown, isDelivered: boolean): void {
    const { mailbox, errors } = this.#parent;
    if (!isDelivered) {
      mailbox.outcomes.failed++;
      if (mailbox.shutdown.phase === 'aborting') errors.offer(error);
      else errors.report(error);
    }
    if (this.#threadSettings.hasRestartOn && this.#policy.isCrash(error, this.#report))
      this.thread?.crash('object', error, true);
  }

  #ended({ crash, isDelivered, cleanupFailure, lost }: ThreadEnd): void {
    const parent = this.#parent;
    const { mailbox } = parent;
    this.thread = undefined;
    for (const inFlight of lost) {
      const { call, mailbox } = inFlight;
      if (crash !== undefined) mailbox.outcomes.fail(call, crash.error);
      else if (call.kind === 'tell') mailbox.outcomes.drop([call]);
      else call.caller?.fail(mailbox.stoppedError(call.kind));
      finish(inFlight);
    }
    if (cleanupFailure !== undefined && crash === undefined) parent.disposalFailed(cleanupFailure.error);
    else if (cleanupFailure !== undefined) parent.errors.report(cleanupFailure.error);
    if (crash !== undefined) this.#crashed(crash, isDelivered);
    // The thread ended with no crash and without being asked to, so the object has stopped itself. That stops the pool.
    else if (!mailbox.isStopping || parent.hasWaitingCalls) mailbox.shutdown.abort();
    parent.wake();
  }

  #crashed({ kind, error }: ThreadCrash, isDelivered: boolean): void {
    const parent = this.#parent;
    const { mailbox } = parent;
    if (mailbox.shutdown.phase === 'aborting' || mailbox.shutdown.phase === 'stopped') return;
    if (kind === 'options' || (kind === 'load' && !parent.hasLoaded)) return parent.giveUp(error, false);
    if (mailbox.isStopping && !parent.hasWaitingCalls) {
      if (!isDelivered) parent.disposalFailed(error);
      return;
    }
    if (!this.#policy.allows()) return parent.giveUp(error, true);
    parent.restarts++;
    if (!isDelivered && !this.#policy.announces) parent.errors.offer(error);
    const delay = this.#policy.announce(error, this.#report);
    // `onRestart` or `onError` may have stopped the pool.
    if (mailbox.isStopping && !parent.hasWaitingCalls) return;
    if (delay === 0) this.start();
    else this.#endBackoff = startTimer(delay, () => this.start());
  }
}
