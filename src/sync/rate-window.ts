// Admission whose weight comes back `interval` after it was spent, which is what keeps every sliding window
// within the limit. `used` counts weight that is granted, running or cooling down. A timer exists only while
// somebody waits.
import { startTimer, type StopTimer } from '../core/clock.js';
import type { Task } from '../core/context.js';
import type { Job } from '../core/job.js';
import { now } from '../core/now.js';
import type { WaitOptions } from '../core/options.js';
import { Ring } from '../core/ring.js';
import type { Waiter } from '../core/waiter.js';
import { Admission } from './admission.js';

export class RateWindow extends Admission<void> {
  readonly #interval: number;
  readonly #fromFinish: boolean;
  /** In order of time, since all cool for equally long. */
  readonly #cooling = new Ring<{ readonly until: number; readonly weight: number }>();
  #pausedUntil: number | undefined;
  #wakeAt: number | undefined;
  #stopTimer: StopTimer | undefined;

  constructor(label: string, limit: number, interval: number, fromFinish: boolean) {
    super(label, limit);
    this.#interval = interval;
    this.#fromFinish = fromFinish;
  }

  get pausedFor(): number {
    return Math.max(0, (this.#pausedUntil ?? 0) - now());
  }

  /** `used` as of now. It changes nothing, so that looking never makes a waiter miss its wake-up. */
  get usedNow(): number {
    const time = now();
    let used = this.used;
    for (let index = 0; index < this.#cooling.size && this.#cooling.at(index).until <= time; index++) {
      used -= this.#cooling.at(index).weight;
    }
    return used;
  }

  tryAcquire(weight: unknown): boolean {
    const amount = this.takeNow(weight);
    if (amount > 0) this.#spend(amount);
    return amount > 0;
  }

  /** Takes one unit without spending it. `started` and `finished` must follow, or else `giveBack`. */
  reserve(options: WaitOptions | undefined): Promise<void> {
    return this.acquire(options, undefined, 'reserve');
  }

  tryReserve(): boolean {
    return this.takeNow(undefined) > 0;
  }

  /** Called after the task's synchronous part, so that no clock it read there can see a window broken. */
  started(weight: number): void {
    if (!this.#fromFinish) this.#spend(weight);
  }

  finished(weight: number): void {
    if (this.#fromFinish) this.#spend(weight);
  }

  pauseFor(ms: number): void {
    this.#pausedUntil = Math.max(this.#pausedUntil ?? 0, now() + ms);
    this.queueChanged();
  }

  describe(): string {
    const paused = this.pausedFor > 0 ? `paused for ${Math.ceil(this.pausedFor)} ms, ` : '';
    return `${paused}${this.usedNow}/${this.total} used in ${this.#interval} ms, ${this.waiters.size} waiting`;
  }

  protected issue(weight: number, verb: string): void {
    if (verb !== 'reserve') this.#spend(weight);
  }

  protected perform(job: Job, task: Task<unknown>, waiter: Waiter): void {
    job.run(task, waiter, () => this.finished(job.weight));
    this.started(job.weight);
  }

  protected override fits(weight: number): boolean {
    const time = now();
    while (this.#cooling.size > 0 && this.#cooling.at(0).until <= time)
      this.used -= this.#cooling.shift().weight;
    if (this.#pausedUntil !== undefined && this.#pausedUntil <= time) this.#pausedUntil = undefined;
    return this.#pausedUntil === undefined && super.fits(weight);
  }

  protected override queueChanged(): void {
    const next = this.#pausedUntil ?? (this.#cooling.size > 0 ? this.#cooling.at(0).until : undefined);
    const wakeAt = this.waiters.size > 0 ? next : undefined;
    if (wakeAt === this.#wakeAt) return;
    this.#stopTimer?.();
    this.#wakeAt = wakeAt;
    this.#stopTimer = wakeAt === undefined ? undefined : startTimer(Math.max(0, wakeAt - now()), this.#wake);
  }

  readonly #wake = (): void => {
    this.#wakeAt = this.#stopTimer = undefined;
    this.serve();
  };

  #spend(weight: number): void {
    this.#cooling.push({ until: now() + this.#interval, weight });
    this.queueChanged();
  }
}
