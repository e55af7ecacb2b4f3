import type { RestartPolicy } from '../../actor/restarts.js';
import { type CallerContext, captureContext } from '../../core/platform/async-context.js';
import type { ErrorSink } from '../../core/run/error-sink.js';
import { soon } from '../../core/schedule/time-slice.js';
import { startTimer, type StopTimer } from '../../core/schedule/timers.js';
import { type Crash, crashOf } from './crash.js';
import { finish } from './load.js';
import type { Outbox } from './outbox.js';
import { type ThreadEnd, Thread, type ThreadPlan } from './thread.js';

/** The actor or pool, as one of its seats sees it. */
export interface Employer {
  readonly outbox: Outbox;
  readonly errors: ErrorSink;
  /** Whether a call waits for a thread. */
  readonly wanted: boolean;
  /** Whether any of its threads has called `host`, which shows that the file can be loaded. */
  loads: boolean;
  restarts: number;
  wake(): void;
  /** `restarted` says that it is past the limit. Otherwise no restart would help. */
  giveUp(error: unknown, restarted: boolean): void;
  disposalFailed(error: unknown): void;
}

/** The place of one thread, which its supervisor fills again after a crash. */
export class Seat {
  thread: Thread | undefined;
  readonly #employer: Employer;
  readonly #plan: ThreadPlan;
  readonly #policy: RestartPolicy;
  /** A thread's events are the supervisor's own work, and see no caller's store. */
  readonly #creator: CallerContext = captureContext();
  #endBackoff: StopTimer | undefined;

  constructor(employer: Employer, plan: ThreadPlan, policy: RestartPolicy) {
    this.#employer = employer;
    this.#plan = plan;
    this.#policy = policy;
  }

  fill(): void {
    this.#endBackoff = undefined;
    const employer = this.#employer;
    const inContext =
      <A extends unknown[]>(action: (...args: A) => void) =>
      (...args: A): void =>
        this.#creator.runInAsyncScope(action, undefined, ...args);
    try {
      this.thread = new Thread(this.#plan, {
        greeted: () => {
          employer.loads = true;
        },
        changed: () => employer.wake(),
        failed: inContext((error, heard) => this.#failed(error, heard)),
        dropped: inContext((error) => employer.errors.offer(error)),
        ended: inContext((end) => this.#ended(end)),
      });
    } catch (error) {
      const crash = crashOf('load', error, this.#plan.label);
      // Not in this stack: its maker has no ref yet, and a restart that fails again would recurse.
      soon(
        employer.outbox,
        'turn',
        inContext(() => this.#ended({ crash, heard: false, cleanup: undefined, lost: [] })),
      );
    }
    employer.wake();
  }

  /** No further thread is wanted. */
  close(): void {
    this.#endBackoff?.();
  }

  readonly #report = (error: unknown): void => this.#employer.errors.report(error);

  #failed(error: unknown, heard: boolean): void {
    const { outbox, errors } = this.#employer;
    if (!heard) {
      outbox.countFailure();
      if (outbox.phase === 'aborting') errors.offer(error);
      else errors.report(error);
    }
    if (this.#plan.cautious && this.#policy.isCrash(error, this.#report))
      this.thread?.crash('object', error, true);
  }

  #ended({ crash, heard, cleanup, lost }: ThreadEnd): void {
    const employer = this.#employer;
    const { outbox } = employer;
    this.thread = undefined;
    for (const handed of lost) {
      const { call, from } = handed;
      if (crash !== undefined) from.fail(call, crash.error);
      else if (call.operation === 'tell') from.drop([call]);
      else call.fail(from.stoppedError(call.operation));
      finish(handed);
    }
    if (cleanup !== undefined && crash === undefined) employer.disposalFailed(cleanup.error);
    else if (cleanup !== undefined) employer.errors.report(cleanup.error);
    if (crash !== undefined) this.#crashed(crash, heard);
    // Its object has stopped itself.
    else if (!outbox.stopping || employer.wanted) outbox.shutdown.abort();
    employer.wake();
  }

  #crashed({ of, error }: Crash, heard: boolean): void {
    const employer = this.#employer;
    const { outbox } = employer;
    if (outbox.phase === 'aborting' || outbox.phase === 'stopped') return;
    if (of === 'options' || (of === 'load' && !employer.loads)) return employer.giveUp(error, false);
    if (outbox.stopping && !employer.wanted) {
      if (!heard) employer.disposalFailed(error);
      return;
    }
    if (!this.#policy.allows()) return employer.giveUp(error, true);
    employer.restarts++;
    if (!heard && !this.#policy.announces) employer.errors.offer(error);
    const delay = this.#policy.announce(error, this.#report);
    // A callback may have stopped it.
    if (outbox.stopping && !employer.wanted) return;
    if (delay === 0) this.fill();
    else this.#endBackoff = startTimer(delay, () => this.fill());
  }
}
