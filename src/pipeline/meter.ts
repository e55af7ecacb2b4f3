import type { StageStats } from './stats.js';
import type { Stopwatch, Timed } from './stopwatch.js';

/** A stage's counts and times. */
export class Meter implements Timed {
  received = 0;
  emitted = 0;
  failed = 0;
  dropped = 0;
  running = 0;
  readonly #stopwatch: Stopwatch;
  readonly #isBlocked: () => boolean;
  #busyTime = 0;
  #blockedTime = 0;
  #sampledBusy = 0;
  #sampledBlocked = 0;

  /** The stopwatch must tick before `isBlocked` changes, unless no time has passed since it did. */
  constructor(stopwatch: Stopwatch, isBlocked: () => boolean) {
    this.#isBlocked = isBlocked;
    this.#stopwatch = stopwatch;
    stopwatch.add(this);
  }

  begin(): void {
    this.#stopwatch.tick();
    this.running++;
  }

  end(): void {
    this.#stopwatch.tick();
    this.running--;
  }

  accrue(ms: number, sampled: boolean): void {
    const busy = this.running * ms;
    const blocked = this.#isBlocked() ? ms : 0;
    this.#busyTime += busy;
    this.#blockedTime += blocked;
    if (!sampled) return;
    this.#sampledBusy += busy;
    this.#sampledBlocked += blocked;
  }

  extrapolate(times: number): void {
    this.#busyTime += this.#sampledBusy * times;
    this.#blockedTime += this.#sampledBlocked * times;
  }

  read(name: string, concurrency: number, held: number): StageStats {
    const { received, emitted, failed, dropped, running } = this;
    const [busyTime, blockedTime] = [this.#busyTime, this.#blockedTime];
    return { name, concurrency, received, emitted, failed, dropped, running, held, busyTime, blockedTime };
  }
}
