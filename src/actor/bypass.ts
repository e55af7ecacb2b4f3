// The calls of `concurrent` methods. They wait only for the object to be built, or for a pause to end.
// Meanwhile it accepts as many `tell`s as the mailbox would, and the callers of any more wait until theirs start.
import { done, afterYield, loopShouldYield, rejected, soon } from '../core/schedule/time-slice.js';
import { Job } from '../core/run/job.js';
import { nodesOf } from '../core/collections/list.js';
import type { WaitOptions } from '../core/options.js';
import { WaitQueue } from '../core/wait/wait-queue.js';
import { Waiter } from '../core/wait/waiter.js';
import { timedOut } from '../core/wait/resource.js';
import { AdmissionGate } from '../limit/admission-gate.js';
import { Background } from './background.js';
import type { ObjectActor } from './object-actor.js';
import type { MethodCall } from './target.js';

export class Bypass extends Background {
  /** Those that have not started. */
  readonly calls = new WaitQueue<MethodCall>();
  readonly #actor: ObjectActor;
  readonly #turnstile: AdmissionGate;
  /** Those that were accepted, and those whose callers wait. */
  #tells = 0;
  #blockedTells = 0;
  #due = false;

  constructor(actor: ObjectActor) {
    super(actor);
    this.#actor = actor;
    this.#turnstile = new AdmissionGate(() => this.wake(), actor.gate);
  }

  get waiting(): number {
    return this.calls.size - this.#tells;
  }

  /** Whether a call could start now. An inner actor that is holding one up would only collect the rest. */
  get #open(): boolean {
    const { serving, paused, linked } = this.#actor;
    const inner = linked?.bypass;
    return serving && !paused && (inner === undefined || inner.calls.size === 0 || inner.#open);
  }

  call(operation: 'ask' | 'tell', message: MethodCall, options: WaitOptions | undefined): Promise<never> {
    const actor = this.#actor;
    const refused = actor.refusal(operation, options);
    if (refused !== undefined) return refused;
    const asks = operation === 'ask';
    const open = this.#open;
    const waits = asks || this.#blockedTells > 0 || (!open && this.#tells >= actor.capacity);
    if (waits && options?.timeout === 0 && !(asks && open))
      return rejected(this, operation, timedOut(this, operation, 0));
    const call = new Waiter(this, operation, message, new Job(this, asks ? options?.signal : undefined)).join(
      this.calls,
    );
    if (!waits) this.#tells++;
    else if (!asks) this.#blockedTells++;
    this.wake();
    return (waits ? call.wait(options) : done(this, operation)) as Promise<never>;
  }

  wake(): void {
    if (this.#due) return;
    this.#due = true;
    soon(this, 'turn', this.#startAll);
  }

  callers(): Waiter<MethodCall>[] {
    return nodesOf(this.calls).filter((call) => call.pending);
  }

  withdrawn(call: Waiter): void {
    if (call.operation === 'tell') this.#blockedTells--;
    this.#actor.changed?.();
    if (this.calls.size === 0) this.wake();
  }

  /** Rejects the callers whose call has not started. Gives the `tell`s, which have no caller left. */
  failAll(errorFor: (call: Waiter) => unknown): Waiter<MethodCall>[] {
    const tells: Waiter<MethodCall>[] = [];
    this.calls.failAll((call) => (call.pending ? errorFor(call) : tells.push(call)));
    this.#tells = this.#blockedTells = 0;
    this.#turnstile.release();
    this.#wakeOuter();
    return tells;
  }

  protected override ended(): void {
    super.ended();
    this.#actor.changed?.();
    if (this.jobs.size === 0) this.#actor.used();
  }

  readonly #startAll = (): void => {
    const actor = this.#actor;
    for (let call; (call = this.calls.first) && this.#open;) {
      this.#start(call);
      if (this.calls.size > 0 && loopShouldYield(this)) return afterYield(this, 'turn', this.#startAll);
    }
    this.#due = false;
    if (this.calls.size > 0 && actor.paused) this.#turnstile.ask();
    else this.#turnstile.release();
    if (this.calls.size === 0) this.#wakeOuter();
    // A stop may have been waiting for these.
    if (this.calls.size === 0 && (actor.stopping || this.jobs.size === 0)) actor.used();
  };

  #wakeOuter(): void {
    const outer = this.#actor.outer?.bypass;
    if (outer?.calls.size) outer.wake();
  }

  #start(call: Waiter<MethodCall>): void {
    const actor = this.#actor;
    const count = (): void => {
      actor.countHandled();
      actor.gate?.leave();
    };
    call.leave();
    if (!call.pending) this.#tells--;
    else if (call.operation === 'tell') {
      this.#blockedTells--;
      call.grant();
    }
    actor.changed?.();
    actor.gate?.enter();
    this.run(call.job as Job, (context) => actor.invoke(call.payload, context), {
      returned: (value) => (call.grant(value), count()),
      threw: (error) => (actor.fail(call, error), count()),
    });
  }
}
