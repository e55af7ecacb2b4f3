// A reading of the clock costs more than a quick stage does. So a stage that has many calls in one turn of the event
// loop is timed in short samples, which stand for the gaps between them. A stage with few calls is timed exactly.
import type { StageStats } from './stats.js';
import type { Stopwatch, Timed } from './stopwatch.js';

/** Ticks before the turn's end is watched for. Those after them are sure to span no idle time. */
const LEAD = 8;
const SAMPLE = 16;
const SHORT_GAP = 300;
const LONG_GAP = 4000;
/** Gaps vary by up to this many ticks, a prime, so that the samples do not keep step with a loop. */
const JITTER = 251;

interface Metered {
  readonly over: boolean;
  blocked(): boolean;
}

type Counts = Pick<StageStats, 'name' | 'concurrency' | 'received' | 'emitted' | 'held'>;

/** A stage's times, and the counts that its ports do not keep. */
export class Meter implements Timed {
  failed = 0;
  dropped = 0;
  running = 0;
  readonly #stopwatch: Stopwatch;
  readonly #stage: Metered;
  #busyTime = 0;
  #blockedTime = 0;
  /** Time that has passed and is not yet in `busyTime`. */
  #unbooked = 0;
  #readings = 0;
  #toSkip = 0;
  /** Short for as long as gaps take longer than the samples explain, since a rare slow call may be the cause. */
  #gap = SHORT_GAP;
  /** In a gap, what `toSkip` was when time was last booked, and the fewest calls that have run since. */
  #skipFrom: number | undefined;
  #fewest = 0;
  readonly #samples = { ticks: 0, ms: 0, busy: 0 };

  /** A tick must come before `stage.blocked()` changes, unless no time has passed since one. */
  constructor(stopwatch: Stopwatch, stage: Metered) {
    this.#stopwatch = stopwatch;
    this.#stage = stage;
    stopwatch.add(this);
  }

  /** The stage is about to change its state. */
  tick(): void {
    if (--this.#toSkip < 0) this.#read();
  }

  begin(): void {
    this.tick();
    this.running++;
  }

  end(): void {
    this.tick();
    if (--this.running < this.#fewest) this.#fewest = this.running;
  }

  pass(ms: number): void {
    this.#unbooked += ms;
    if (!this.#stage.over && this.#stage.blocked()) this.#blockedTime += ms;
  }

  endTurn(): void {
    this.#book();
    this.#readings = this.#toSkip = 0;
    this.#skipFrom = undefined;
  }

  /** The stopwatch must just have been read. */
  snapshot({ name, concurrency, received, emitted, held }: Counts): StageStats {
    const { failed, dropped, running } = this;
    this.#book();
    const [busyTime, blockedTime] = [this.#busyTime, this.#blockedTime];
    return { name, concurrency, received, emitted, failed, dropped, running, held, busyTime, blockedTime };
  }

  #read(): void {
    this.#stopwatch.read();
    if (this.#readings >= LEAD && this.#skipFrom === undefined) {
      this.#samples.ticks++;
      this.#samples.ms += this.#unbooked;
      this.#samples.busy += this.running * this.#unbooked;
    }
    this.#book();
    this.#toSkip = 0;
    this.#skipFrom = undefined;
    if (++this.#readings === LEAD && !this.#stopwatch.watchTurn()) this.#readings = 0;
    if (this.#readings < LEAD + SAMPLE) return;
    this.#readings = LEAD - 1;
    this.#toSkip = this.#skipFrom = this.#gap + (this.#samples.ticks % JITTER);
    this.#fewest = this.running;
  }

  #book(): void {
    const ms = this.#unbooked;
    this.#unbooked = 0;
    if (this.#skipFrom === undefined) return void (this.#busyTime += this.running * ms);
    const samples = this.#samples;
    // Time beyond what the skipped ticks would take was spent elsewhere, while the fewest calls ran on.
    const usual = Math.min(ms, ((this.#skipFrom - this.#toSkip) * samples.ms) / samples.ticks);
    // A browser's coarse clock may not have moved during the samples.
    if (usual > 0) this.#busyTime += (usual * samples.busy) / samples.ms;
    this.#busyTime += (ms - usual) * this.#fewest;
    this.#gap = usual < ms ? SHORT_GAP : LONG_GAP;
    this.#skipFrom = this.#toSkip;
    this.#fewest = this.running;
  }
}
