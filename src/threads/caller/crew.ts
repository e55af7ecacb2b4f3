// An actor whose calls run on one thread, or a pool of them. Invariants:
// - Calls leave the mailbox in order, each for the thread that has the fewest.
// - It has stopped only once every thread has exited.
import type { ActorStats, Settings } from '../../actor/options.js';
import type { Endpoint } from '../../actor/ref.js';
import type { RestartPolicy } from '../../actor/restarts.js';
import type { MethodCall } from '../../actor/target.js';
import { plural } from '../../core/arguments.js';
import { soon } from '../../core/schedule/time-slice.js';
import type { Failure } from '../../core/failure.js';
import type { WaitOptions } from '../../core/options.js';
import type { Shutdown } from '../../core/run/shutdown.js';
import type { Waiter } from '../../core/wait/waiter.js';
import { AdmissionGate } from '../../limit/admission-gate.js';
import { claimTransfers, transfersOf } from '../wire/transfer.js';
import { type Courier, Outbox } from './outbox.js';
import { type Employer, Seat } from './seat.js';
import type { Thread, ThreadPlan } from './thread.js';

export class Crew implements Endpoint, Courier, Employer {
  readonly outbox: Outbox;
  loads = false;
  restarts = 0;
  /** For the calls of `concurrent` methods, which wait behind no others. It stops with the first. */
  readonly #beside: Outbox;
  readonly #plan: ThreadPlan;
  readonly #seats: readonly Seat[];
  readonly #turnstile: AdmissionGate;
  #cleanup: Failure | undefined;
  #due = false;

  /** There is a seat for each of `policies`. */
  constructor(settings: Settings, plan: ThreadPlan, policies: readonly RestartPolicy[]) {
    this.outbox = new Outbox(settings, this, false);
    this.#beside = new Outbox(settings, this, true);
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
    if (this.#due) return;
    this.#due = true;
    soon(this.outbox, 'turn', this.#advance);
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
    else this.outbox.report(error, true);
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

  readonly #advance = (): void => {
    const { outbox } = this;
    this.#due = false;
    if (outbox.phase === 'stopped') return;
    if (outbox.paused) {
      for (const { thread } of this.#seats) if (thread?.phase === 'ready') thread.giveBack(false);
    } else {
      this.#handOver(this.#beside);
      this.#handOver(outbox);
    }
    if (outbox.paused && this.wanted) this.#turnstile.ask();
    else this.#turnstile.release();
    const awaited = outbox.stopping || (this.wanted && !outbox.paused);
    for (const { thread } of this.#seats) thread?.flush(awaited);
    if (outbox.stopping && !this.wanted) this.#wrapUp();
  };

  #handOver(outbox: Outbox): void {
    for (let thread, call; outbox.hasMail && (thread = this.#leastBusy(outbox)) && (call = outbox.next());) {
      // What has moved cannot be taken back, so it must not end up behind a call that is slow, or fatal.
      const mustWait =
        !outbox.concurrent && thread.load.turns > 0 && transfersOf(call.payload.args) !== undefined;
      if (mustWait) return outbox.giveBack([call]);
      thread.load.add(call, outbox);
    }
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
    if (!this.wanted) this.outbox.report(error, true);
    for (const outbox of [this.outbox, this.#beside]) {
      for (const tell of outbox.refuseAll(() => error)) outbox.reportFor(tell.job?.caller, error);
    }
  }
}
