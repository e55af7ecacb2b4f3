// Measures how long a stage is busy, and how long it is blocked. Each change of the stage's state is a *tick*.
//
// Reading the clock at every tick would cost more than a quick stage does. So a stage that has many ticks in one turn
// of the event loop is timed in short *samples*. Between samples is a *gap*, whose busy time we estimate from the
// samples. A stage with few ticks in a turn is timed exactly.
import type { StageStats } from './stats.js';
import type { Stopwatch, Timed } from './stopwatch.js';

/**
 * How many ticks are timed before sampling starts. We then watch for the turn's end, so that no sample includes idle
 * time.
 */
const EXACT_TICKS = 8;
const SAMPLE_TICKS = 16;
const SHORT_GAP = 300;
const LONG_GAP = 4000;
/**
 * The length of a gap varies by up to this many ticks. It is a prime, so that the samples do not keep step with a loop.
 */
const JITTER = 251;

interface Metered {
  readonly over: boolean;
  blocked(): boolean;
}

type Counts = Pick<StageStats, 'name' | 'concurrency' | 'received' | 'emitted' | 'held'>;

/** Keeps a stage's times, and those of its counts that its ports do not have. */
export class StageMeter implements Timed {
  failed = 0;
  dropped = 0;
  running = 0;
  readonly #stopwatch: Stopwatch;
  readonly #stage: Metered;
  #busyTime = 0;
  #blockedTime = 0;
  /** The time that has passed since `busyTime` was last brought up to date. */
  #uncountedMs = 0;
  #readings = 0;
  #ticksToSkip = 0;
  /**
   * The ticks in the next gap. If gaps take longer than the samples explain, a rare slow call may be the cause, so we
   * keep the gaps short in order to catch it.
   */
  #gap = SHORT_GAP;
  /**
   * During a gap, the value of `ticksToSkip` when time was last counted. `fewestRunning` is the fewest calls that have
   * been running since then.
   */
  #skipFrom: number | undefined;
  #fewestRunning = 0;
  readonly #samples = { ticks: 0, ms: 0, busy: 0 };

  /** The stage must tick before the answer of `blocked()` changes, unless no time has passed since its last tick. */
  constructor(stopwatch: Stopwatch, stage: Metered) {
    this.#stopwatch = stopwatch;
    this.#stage = stage;
    stopwatch.add(this);
  }

  /** The stage is about to change its state. */
  tick(): void {
    this.#ticksToSkip--;
    if (this.#ticksToSkip < 0) this.#read();
  }

  begin(): void {
    this.tick();
    this.running++;
  }

  end(): void {
    this.tick();
    this.running--;
    if (this.running < this.#fewestRunning) this.#fewestRunning = this.running;
  }

  addElapsed(ms: number): void {
    this.#uncountedMs += ms;
    if (!this.#stage.over && this.#stage.blocked()) this.#blockedTime += ms;
  }

  endTurn(): void {
    this.#countBusyTime();
    this.#readings = this.#ticksToSkip = 0;
    this.#skipFrom = undefined;
  }

  /** Read the stopwatch first, so that the times are up to date. */
  snapshot({ name, concurrency, received, emitted, held }: Counts): StageStats {
    const { failed, dropped, running } = this;
    this.#countBusyTime();
    const [busyTime, blockedTime] = [this.#busyTime, this.#blockedTime];
    return { name, concurrency, received, emitted, failed, dropped, running, held, busyTime, blockedTime };
  }

  #read(): void {
    this.#stopwatch.read();
    if (this.#readings >= EXACT_TICKS && this.#skipFrom === undefined) {
      this.#samples.ticks++;
      this.#samples.ms += this.#uncountedMs;
      this.#samples.busy += this.running * this.#uncountedMs;
    }
    this.#countBusyTime();
    this.#ticksToSkip = 0;
    this.#skipFrom = undefined;
    this.#readings++;
    if (this.#readings === EXACT_TICKS && !this.#stopwatch.watchTurn()) this.#readings = 0;
    if (this.#readings < EXACT_TICKS + SAMPLE_TICKS) return;
    this.#readings = EXACT_TICKS - 1;
    this.#ticksToSkip = this.#skipFrom = this.#gap + (this.#samples.ticks % JITTER);
    this.#fewestRunning = this.running;
  }

  #countBusyTime(): void {
    const ms = this.#uncountedMs;
    this.#uncountedMs = 0;
    if (this.#skipFrom === undefined) {
      this.#busyTime += this.running * ms;
      return;
    }
    const samples = this.#samples;
    // If the gap took longer than its ticks usually do, the rest of the time was spent outside this stage. We count
    // that time only for the calls that ran throughout.
    const usual = Math.min(ms, ((this.#skipFrom - this.#ticksToSkip) * samples.ms) / samples.ticks);
    // A browser's coarse clock may not have moved during the samples.
    if (usual > 0) this.#busyTime += (usual * samples.busy) / samples.ms;
    this.#busyTime += (ms - usual) * this.#fewestRunning;
    this.#gap = usual < ms ? SHORT_GAP : LONG_GAP;
    this.#skipFrom = this.#ticksToSkip;
    this.#fewestRunning = this.running;
  }
}
