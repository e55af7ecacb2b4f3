// An actor whose calls run on one thread, or a pool of them. Invariants:
// - Calls leave the mailbox in order, each for the thread that has the fewest.
// - It has stopped only once every thread has exited.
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
import { claimTransfers, transfersOf } from '../wire/transfer.js';
import { type Call, type Courier, Outbox } from './outbox.js';
import { type Employer, Seat } from './seat.js';
import { isSuspect } from './suspects.js';
import type { Thread, ThreadPlan } from './thread.js';

export class Crew implements Endpoint, Courier, Employer {
  readonly outbox: Outbox;
  readonly errors: ErrorSink;
  loads = false;
  restarts = 0;
  /** For the calls of `concurrent` methods, which wait behind no others. It stops with the first. */
  readonly #beside: Outbox;
  readonly #plan: ThreadPlan;
  readonly #seats: readonly Seat[];
  readonly #turnstile: AdmissionGate;
  #cleanup: Failure | undefined;
  readonly #loop: DrainLoop;

  /** There is a seat for each of `policies`. */
  constructor(settings: Settings, plan: ThreadPlan, policies: readonly RestartPolicy[]) {
    this.outbox = new Outbox(settings, this, false);
    this.#beside = new Outbox(settings, this, true);
    this.errors = new ErrorSink(settings.onError);
    this.#loop = new DrainLoop(this.outbox, 'turn', {
      step: () => this.#sendCalls(),
      stopped: () => this.#afterSending(),
    });
    this.#plan = plan;
    this.#turnstile = new AdmissionGate(() => this.wake(), settings.gate);
    this.#seats = policies.map((policy) => new Seat(this, plan, policy));
    for (const seat of this.#seats) seat.fill();
  }

  get shutdown(): Shutdown {
    return this.outbox.shutdown;
  }

  get wanted(): boolean {
    return this.outbox.hasMail || this.#beside.hasMail;
  }

  ask(call: MethodCall, options: WaitOptions | undefined): Promise<unknown> {
    claimTransfers(call.args);
    return this.#outboxOf(call).ask(call, options);
  }

  tell(call: MethodCall, options: WaitOptions | undefined): Promise<void> {
    claimTransfers(call.args);
    return this.#outboxOf(call).tell(call, options);
  }

  stats(): ActorStats {
    const [stats, beside] = [this.outbox.stats(), this.#beside.stats()];
    for (const key of ['running', 'waiting', 'handled', 'failed', 'dropped'] as const)
      stats[key] += beside[key];
    return { ...stats, restarts: this.restarts };
  }

  wake(): void {
    this.#loop.wake();
  }

  drain(): void {
    this.#beside.shutdown.drain();
    this.wake();
  }

  abort(): void {
    const { outbox } = this;
    const beside = this.#beside;
    if (beside.phase !== 'aborting') {
      beside.shutdown.crash = outbox.shutdown.crash;
      return beside.shutdown.abort();
    }
    const reason = outbox.stoppedError('ask');
    for (const seat of this.#seats) seat.close();
    for (const thread of this.#threads()) {
      thread.giveBack(true);
      thread.abort(reason);
    }
    for (const one of [outbox, beside]) one.drop(one.refuseAll((call) => one.stoppedError(call.operation)));
    this.wake();
  }

  giveUp(error: unknown, restarted: boolean): void {
    if (!restarted) this.#failQueued(error);
    this.shutdown.crash ??= { error, restarted };
    this.shutdown.abort();
  }

  disposalFailed(error: unknown): void {
    if (this.#cleanup === undefined && this.shutdown.crash === undefined) this.#cleanup = { error };
    else this.errors.offer(error);
  }

  hasRoom(outbox: Outbox): boolean {
    return this.#leastBusy(outbox) !== undefined;
  }

  withdrawn(call: Waiter, reason: unknown): void {
    for (const { thread } of this.#seats) {
      const handed = thread?.load.find(call);
      if (handed !== undefined) return thread?.withdraw(handed, reason);
    }
  }

  activity(): string {
    const running = this.outbox.running + this.#beside.running;
    if (running > 0) return `${plural(running, 'call')} running`;
    if (this.outbox.paused) return 'paused';
    if (this.#threads().some(({ phase }) => phase === 'ready')) return 'idle';
    return this.outbox.stopping && !this.wanted ? 'stopping' : this.restarts > 0 ? 'restarting' : 'starting';
  }

  #outboxOf({ method, mode }: MethodCall): Outbox {
    return (mode ?? this.#plan.modes?.get(method)) === 'concurrent' ? this.#beside : this.outbox;
  }

  #threads(): Thread[] {
    return this.#seats.flatMap(({ thread }) => thread ?? []);
  }

  #leastBusy(outbox: Outbox): Thread | undefined {
    let best: Thread | undefined;
    for (const { thread } of this.#seats) {
      if (thread?.hasRoom(outbox) && (best === undefined || thread.burden < best.burden)) best = thread;
    }
    return best;
  }

  /**
   * One step of the loop. Copying a large argument takes long, so a step ends after one such call and returns true. The
   * loop can then let timers and I/O run.
   */
  #sendCalls(): boolean {
    const { outbox } = this;
    if (outbox.phase === 'stopped') return false;
    if (outbox.paused) {
      for (const { thread } of this.#seats) if (thread?.phase === 'ready') thread.giveBack(false);
      return false;
    }
    const mayHaveMore = this.#assignCalls(this.#beside) || this.#assignCalls(outbox);
    for (const { thread } of this.#seats) thread?.flush();
    return mayHaveMore;
  }

  /** Gives waiting calls to threads that have room. Returns true if it stopped after a call that is sent alone. */
  #assignCalls(outbox: Outbox): boolean {
    while (outbox.hasMail) {
      const thread = this.#leastBusy(outbox);
      const call = thread && outbox.next();
      if (thread === undefined || call === undefined) break;
      if (!outbox.concurrent && thread.load.turns > 0 && needsIdleThread(call)) {
        outbox.giveBack([call]);
        break;
      }
      if (thread.load.add(call, outbox).isSentAlone) return true;
    }
    return false;
  }

  #afterSending(): void {
    const { outbox } = this;
    if (outbox.phase === 'stopped') return;
    if (outbox.paused && this.wanted) this.#turnstile.ask();
    else this.#turnstile.release();
    const isAwaited = outbox.stopping || (this.wanted && !outbox.paused);
    for (const { thread } of this.#seats) thread?.updateKeepAlive(isAwaited);
    if (outbox.stopping && !this.wanted) this.#wrapUp();
  }

  #wrapUp(): void {
    // A call that is taken back from one thread needs another.
    if (this.outbox.running + this.#beside.running > 0) return;
    const threads = this.#threads();
    for (const seat of this.#seats) seat.close();
    for (const thread of threads) thread.drain();
    if (threads.length > 0) return;
    // Or it would keep the store of whoever stopped it.
    this.#beside.shutdown.stopper = undefined;
    this.shutdown.finish(this.#cleanup);
  }

  #failQueued(error: unknown): void {
    if (!this.wanted) this.errors.offer(error);
    for (const outbox of [this.outbox, this.#beside]) {
      for (const tell of outbox.refuseAll(() => error)) outbox.reportFor(tell.job?.caller, error);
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
