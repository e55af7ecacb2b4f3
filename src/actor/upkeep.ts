import type { CallerContext } from '../core/platform/async-context.js';
import { done } from '../core/schedule/time-slice.js';
import { startTimer, type StopTimer } from '../core/schedule/timers.js';
import type { Context } from '../core/run/context.js';
import { Job } from '../core/run/job.js';
import { AdmissionGate } from '../limit/admission-gate.js';
import type { Inbox } from './inbox.js';

/** Work that takes the actor's turn ahead of any call, such as building its object. It must not reject. */
export type Chore = (context: Context) => Promise<void>;

/** What keeps an actor from its calls: a chore, the delay before one, or a pause. An actor has one only meanwhile. */
export class Upkeep {
  /** Of the chore that is running. */
  job: Job | undefined;
  readonly #actor: Inbox<unknown>;
  #next: { readonly chore: Chore; readonly caller: CallerContext } | undefined;
  #endDelay: StopTimer | undefined;
  #turnstile: AdmissionGate | undefined;

  constructor(actor: Inbox<unknown>) {
    this.#actor = actor;
  }

  get pending(): boolean {
    return this.#next !== undefined;
  }

  get due(): boolean {
    return this.#next !== undefined && this.#endDelay === undefined;
  }

  plan(chore: Chore, caller: CallerContext, delay: number): void {
    this.#next = { chore, caller };
    if (delay === 0) return;
    this.#endDelay = startTimer(delay, () => {
      this.#endDelay = undefined;
      this.#actor.wake();
    });
  }

  /** Needs `due`. */
  async run(): Promise<void> {
    const actor = this.#actor;
    const { chore, caller } = this.#next as { chore: Chore; caller: CallerContext };
    const job = (this.job = new Job(actor, undefined, 1, caller));
    this.#next = undefined;
    actor.gate?.enter();
    await job.start((task, context) => task(context), chore);
    this.job = undefined;
    job.end();
    actor.gate?.leave();
    await done(actor, 'turn');
  }

  cancel(): void {
    this.#endDelay?.();
    this.#next = this.#endDelay = undefined;
  }

  /** Has the actor woken when its pause ends. */
  awaitResume(): void {
    (this.#turnstile ??= new AdmissionGate(() => this.#actor.wake(), this.#actor.gate)).ask();
  }

  woken(): void {
    this.#turnstile?.release();
  }
}
