import { roughNow } from './rough-clock.js';
import type { StageStats } from './stats.js';

/** A stage's counts and clocks. */
export class Meter {
  received = 0;
  emitted = 0;
  failed = 0;
  dropped = 0;
  running = 0;
  /** The sum of end times less the sum of start times, so that no call has to remember its own start. */
  #busy = 0;
  #blocked = 0;
  #blockedSince = -1;

  begin(): void {
    this.running++;
    this.#busy -= roughNow();
  }

  end(): void {
    this.running--;
    this.#busy += roughNow();
  }

  block(): void {
    if (this.#blockedSince < 0) this.#blockedSince = roughNow();
  }

  unblock(): void {
    if (this.#blockedSince < 0) return;
    this.#blocked += roughNow() - this.#blockedSince;
    this.#blockedSince = -1;
  }

  read(name: string, concurrency: number, held: number, time: number): StageStats {
    const { received, emitted, failed, dropped, running } = this;
    const busyTime = Math.max(0, this.#busy + running * time);
    const blockedTime = this.#blocked + (this.#blockedSince < 0 ? 0 : time - this.#blockedSince);
    return { name, concurrency, received, emitted, failed, dropped, running, held, busyTime, blockedTime };
  }
}
