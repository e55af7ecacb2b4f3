// The caller's side of `threadActor` and `threadPool`. It takes calls from the mailboxes and gives them to threads. A
// `threadActor` is a pool of one thread. Invariants:
// - Calls leave a mailbox in order, and each goes to the least busy thread that has room.
// - The pool has stopped only once every thread has exited.
import type { ActorStats, Settings } from '../../actor/options.js';
import type { Endpoint } from '../../actor/ref.js';
import type { RestartPolicy } from '../../actor/restarts.js';
import type { MethodCall } from '../../actor/target.js';
import { plural } from '../../core/arguments.js';
import type { Failure } from '../../core/failure.js';
import type { WaitOptions } from '../../core/options.js';
import { ErrorSink } from '../../core/run/error-sink.js';
import type { Shutdown } from '../../core/run/shutdown.js';
import { DrainLoop } from '../../core/schedule/drain-loop.js';
import type { Waiter } from '../../core/wait/waiter.js';
import { AdmissionGate } from '../../limit/admission-gate.js';
import { bindTransfers, transfersOf } from '../wire/transfer.js';
import { type Call, type Dispatcher, ThreadMailbox } from './thread-mailbox.js';
import { type WorkerParent, SupervisedWorker } from './supervised-worker.js';
import { isSuspect } from './suspects.js';
import type { ThreadConnection, ThreadSettings } from './thread-connection.js';

export class WorkerPool implements Endpoint, Dispatcher, WorkerParent {
  readonly mailbox: ThreadMailbox;
  readonly errors: ErrorSink;
  hasLoaded = false;
  restarts = 0;
  /**
   * Calls of `concurrent` methods must not wait behind other calls, so they have a mailbox of their own. That mailbox
   * stops when the main mailbox does.
   */
  readonly #concurrentMailbox: ThreadMailbox;
  readonly #threadSettings: ThreadSettings;
  readonly #workers: readonly SupervisedWorker[];
  readonly #admissionGate: AdmissionGate;
  #cleanupFailure: Failure | undefined;
  readonly #loop: DrainLoop;

  /** Starts one thread for each of `policies`. */
  constructor(settings: Settings, threadSettings: ThreadSettings, policies: readonly RestartPolicy[]) {
    this.mailbox = new ThreadMailbox(settings, this, false);
    this.#concurrentMailbox = new ThreadMailbox(settings, this, true);
    this.errors = new ErrorSink(settings.onError);
    this.#loop = new DrainLoop(this.mailbox, 'turn', {
      step: () => this.#sendCalls(),
      stopped: () => this.#afterSending(),
    });
    this.#threadSettings = threadSettings;
    this.#admissionGate = new AdmissionGate(() => this.wake(), settings.gate);
    this.#workers = policies.map((policy) => new SupervisedWorker(this, threadSettings, policy));
    for (const worker of this.#workers) worker.start();
  }

  get shutdown(): Shutdown {
    return this.mailbox.shutdown;
  }

  get hasWaitingCalls(): boolean {
    return this.mailbox.hasMail || this.#concurrentMailbox.hasMail;
  }

  ask(call: MethodCall, options: WaitOptions | undefined): Promise<unknown> {
    bindTransfers(call.args);
    return this.#mailboxOf(call).ask(call, options);
  }

  tell(call: MethodCall, options: WaitOptions | undefined): Promise<void> {
    bindTransfers(call.args);
    return this.#mailboxOf(call).tell(call, options);
  }

  stats(): ActorStats {
    const [stats, concurrentMailbox] = [this.mailbox.stats(), this.#concurrentMailbox.stats()];
    for (const key of ['running', 'waiting', 'handled', 'failed', 'dropped'] as const)
      stats[key] += concurrentMailbox[key];
    return { ...stats, restarts: this.restarts };
  }

  wake(): void {
    this.#loop.wake();
  }

  drain(): void {
    this.#concurrentMailbox.shutdown.drain();
    this.wake();
  }

  abort(): void {
    const { mailbox } = this;
    const concurrentMailbox = this.#concurrentMailbox;
    if (concurrentMailbox.phase !== 'aborting') {
      concurrentMailbox.shutdown.crash = mailbox.shutdown.crash;
      return concurrentMailbox.shutdown.abort();
    }
    const reason = mailbox.stoppedError('ask');
    for (const worker of this.#workers) worker.cancelRestart();
    for (const thread of this.#threads()) {
      thread.requeue(true);
      thread.abort(reason);
    }
    for (const each of [mailbox, concurrentMailbox])
      each.drop(each.refuseAll((call) => each.stoppedError(call.operation)));
    this.wake();
  }

  giveUp(error: unknown, restarted: boolean): void {
    if (!restarted) this.#failQueued(error);
    this.shutdown.crash ??= { error, restarted };
    this.shutdown.abort();
  }

  disposalFailed(error: unknown): void {
    if (this.#cleanupFailure === undefined && this.shutdown.crash === undefined)
      this.#cleanupFailure = { error };
    else this.errors.offer(error);
  }

  hasRoom(mailbox: ThreadMailbox): boolean {
    return this.#leastBusy(mailbox) !== undefined;
  }

  withdrawn(call: Waiter, reason: unknown): void {
    for (const { thread } of this.#workers) {
      const inFlight = thread?.calls.find(call);
      if (inFlight !== undefined) return thread?.withdraw(inFlight, reason);
    }
  }

  activity(): string {
    const running = this.mailbox.running + this.#concurrentMailbox.running;
    if (running > 0) return `${plural(running, 'call')} running`;
    if (this.mailbox.paused) return 'paused';
    if (this.#threads().some(({ phase }) => phase === 'ready')) return 'idle';
    return this.mailbox.stopping && !this.hasWaitingCalls
      ? 'stopping'
      : this.restarts > 0
        ? 'restarting'
        : 'starting';
  }

  #mailboxOf({ method, mode }: MethodCall): ThreadMailbox {
    return (mode ?? this.#threadSettings.modes?.get(method)) === 'concurrent'
      ? this.#concurrentMailbox
      : this.mailbox;
  }

  #threads(): ThreadConnection[] {
    return this.#workers.flatMap(({ thread }) => thread ?? []);
  }

  #leastBusy(mailbox: ThreadMailbox): ThreadConnection | undefined {
    let best: ThreadConnection | undefined;
    for (const { thread } of this.#workers) {
      if (thread?.hasRoom(mailbox) && (best === undefined || thread.busyness < best.busyness)) best = thread;
    }
    return best;
  }

  /**
   * One step of the loop. Copying a large argument takes long, so a step ends after one such call and returns true. The
   * loop can then let timers and I/O run.
   */
  #sendCalls(): boolean {
    const { mailbox } = this;
    if (mailbox.phase === 'stopped') return false;
    if (mailbox.paused) {
      for (const { thread } of this.#workers) if (thread?.phase === 'ready') thread.requeue(false);
      return false;
    }
    const mayHaveMore = this.#assignCalls(this.#concurrentMailbox) || this.#assignCalls(mailbox);
    for (const { thread } of this.#workers) thread?.flush();
    return mayHaveMore;
  }

  /** Gives waiting calls to threads that have room. Returns true if it stopped after a call that is sent alone. */
  #assignCalls(mailbox: ThreadMailbox): boolean {
    while (mailbox.hasMail) {
      const thread = this.#leastBusy(mailbox);
      const call = thread && mailbox.next();
      if (thread === undefined || call === undefined) break;
      if (!mailbox.concurrent && thread.calls.serialCount > 0 && needsIdleThread(call)) {
        mailbox.requeue([call]);
        break;
      }
      if (thread.calls.add(call, mailbox).isSentAlone) return true;
    }
    return false;
  }

  #afterSending(): void {
    const { mailbox } = this;
    if (mailbox.phase === 'stopped') return;
    if (mailbox.paused && this.hasWaitingCalls) this.#admissionGate.ask();
    else this.#admissionGate.release();
    const isAwaited = mailbox.stopping || (this.hasWaitingCalls && !mailbox.paused);
    for (const { thread } of this.#workers) thread?.updateKeepAlive(isAwaited);
    if (mailbox.stopping && !this.hasWaitingCalls) this.#stopThreadsIfIdle();
  }

  #stopThreadsIfIdle(): void {
    // A call in flight may still be taken back, and would then need another thread. So no thread stops until all are
    // idle.
    if (this.mailbox.running + this.#concurrentMailbox.running > 0) return;
    const threads = this.#threads();
    for (const worker of this.#workers) worker.cancelRestart();
    for (const thread of threads) thread.drain();
    if (threads.length > 0) return;
    // This shutdown never finishes, so it would keep the async context of whoever called `stop` for ever.
    this.#concurrentMailbox.shutdown.stopper = undefined;
    this.shutdown.finish(this.#cleanupFailure);
  }

  #failQueued(error: unknown): void {
    if (!this.hasWaitingCalls) this.errors.offer(error);
    for (const mailbox of [this.mailbox, this.#concurrentMailbox]) {
      for (const tell of mailbox.refuseAll(() => error)) mailbox.reportFor(tell.job?.caller, error);
    }
  }
}

/**
 * A call that has transferred a buffer cannot be taken back, so it must not queue behind a call that is slow or fatal.
 * A suspect must not either, or it could be blamed for a death that the call ahead of it caused.
 */
function needsIdleThread(call: Call): boolean {
  return transfersOf(call.payload.args) !== undefined || isSuspect(call);
}
