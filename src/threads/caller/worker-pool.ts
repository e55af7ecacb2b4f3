// The caller's side of `threadActor` and `threadPool`. It takes calls from the mailboxes and gives them to threads. A
// `threadActor` is a pool of one thread. Invariants:
// - Calls leave a mailbox in order, and each goes to the least busy thread that has room.
// - The pool has stopped only once every thread has exited.
import type { Endpoint } from '../../actor/endpoint.js';
import type { CallKind } from '../../actor/envelope.js';
import type { ActorStats, ActorSettings } from '../../actor/options.js';
import type { RestartPolicy } from '../../actor/restarts.js';
import type { MethodCall } from '../../actor/target.js';
import { plural } from '../../core/arguments.js';
import type { Failure } from '../../core/failure.js';
import type { RunOptions } from '../../core/options.js';
import type { ErrorSink } from '../../core/run/error-sink.js';
import type { Shutdown } from '../../core/run/shutdown.js';
import { DrainLoop } from '../../core/schedule/drain-loop.js';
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
  constructor(settings: ActorSettings, threadSettings: ThreadSettings, policies: readonly RestartPolicy[]) {
    this.mailbox = new ThreadMailbox(settings, this);
    this.#concurrentMailbox = new ThreadMailbox(settings, this, this.mailbox);
    this.errors = settings.errors;
    this.#loop = new DrainLoop(this.mailbox, 'turn', {
      step: () => this.#sendCalls(),
      stopped: () => this.#afterSending(),
    });
    this.#threadSettings = threadSettings;
    this.#admissionGate = new AdmissionGate(() => this.wake(), settings.pause);
    this.#workers = policies.map((policy) => new SupervisedWorker(this, threadSettings, policy));
    for (const worker of this.#workers) worker.start();
  }

  get shutdown(): Shutdown {
    return this.mailbox.shutdown;
  }

  get hasWaitingCalls(): boolean {
    return this.mailbox.queue.hasCalls || this.#concurrentMailbox.queue.hasCalls;
  }

  send(kind: CallKind, call: MethodCall, options: RunOptions | undefined): Promise<unknown> {
    bindTransfers(call.args);
    return this.#mailboxOf(call).queue.send(kind, call, options);
  }

  stats(): ActorStats {
    const [stats, concurrentMailbox] = [this.mailbox.stats(), this.#concurrentMailbox.stats()];
    for (const key of ['running', 'waiting', 'handled', 'failed', 'dropped', 'refused'] as const)
      stats[key] += concurrentMailbox[key];
    return { ...stats, restarts: this.restarts };
  }

  wake(): void {
    this.#loop.wake();
  }

  drain(): void {
    this.wake();
  }

  abort(): void {
    const { mailbox } = this;
    const reason = mailbox.stoppedError('ask');
    for (const worker of this.#workers) worker.cancelRestart();
    for (const thread of this.#threads()) {
      thread.requeue(true);
      thread.abort(reason);
    }
    for (const each of [mailbox, this.#concurrentMailbox])
      each.outcomes.drop(each.queue.rejectAll((kind) => each.stoppedError(kind)));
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

  countThreadsWithRoom(mailbox: ThreadMailbox): number {
    return this.#threads().filter((thread) => thread.hasRoom(mailbox)).length;
  }

  withdrawn(call: Call, reason: unknown): void {
    for (const { thread } of this.#workers) {
      const inFlight = thread?.calls.find(call);
      if (inFlight !== undefined) return thread?.withdraw(inFlight, reason);
    }
  }

  activity(): string {
    const running = this.mailbox.running + this.#concurrentMailbox.running;
    if (running > 0) return `${plural(running, 'call')} running`;
    if (this.mailbox.isPaused) return 'paused';
    if (this.#threads().some(({ phase }) => phase === 'ready')) return 'idle';
    return this.mailbox.isStopping && !this.hasWaitingCalls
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
    if (mailbox.shutdown.phase === 'stopped') return false;
    if (mailbox.isPaused) {
      for (const { thread } of this.#workers) if (thread?.phase === 'ready') thread.requeue(false);
      return false;
    }
    const mayHaveMore = this.#assignCalls(this.#concurrentMailbox) || this.#assignCalls(mailbox);
    for (const { thread } of this.#workers) thread?.flush();
    return mayHaveMore;
  }

  /** Gives waiting calls to threads that have room. Returns true if it stopped after a call that is sent alone. */
  #assignCalls(mailbox: ThreadMailbox): boolean {
    while (mailbox.queue.hasCalls) {
      const thread = this.#leastBusy(mailbox);
      const call = thread && mailbox.queue.take();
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
    if (mailbox.shutdown.phase === 'stopped') return;
    if (mailbox.isPaused && this.hasWaitingCalls) this.#admissionGate.ask();
    else this.#admissionGate.release();
    const isAwaited = mailbox.isStopping || (this.hasWaitingCalls && !mailbox.isPaused);
    for (const { thread } of this.#workers) thread?.updateKeepAlive(isAwaited);
    if (mailbox.isStopping && !this.hasWaitingCalls) this.#stopThreadsIfIdle();
  }

  #stopThreadsIfIdle(): void {
    // A call in flight may still be taken back, and would then need another thread. So no thread stops until all are
    // idle.
    if (this.mailbox.running + this.#concurrentMailbox.running > 0) return;
    const threads = this.#threads();
    for (const worker of this.#workers) worker.cancelRestart();
    for (const thread of threads) thread.drain();
    if (threads.length > 0) return;
    this.shutdown.finish(this.#cleanupFailure);
  }

  #failQueued(error: unknown): void {
    if (!this.hasWaitingCalls) this.errors.offer(error);
    for (const mailbox of [this.mailbox, this.#concurrentMailbox]) {
      for (const tell of mailbox.queue.rejectAll(() => error))
        mailbox.outcomes.reportFor(tell.job.caller, error);
    }
  }
}

/**
 * Whether the call must not be queued behind another call in a thread. There are three such cases. A call that has
 * transferred a buffer cannot be taken back if the call ahead of it is slow or kills the thread. A suspect (see
 * suspects.ts) could be failed for a death that the call ahead of it caused. And `waitTimeout` and `runTimeout` depend
 * on the moment at which a call starts, which we cannot see for a queued call.
 */
function needsIdleThread(call: Call): boolean {
  const isTimed = call.options?.waitTimeout !== undefined || call.options?.runTimeout !== undefined;
  return isTimed || transfersOf(call.message.args) !== undefined || isSuspect(call);
}
