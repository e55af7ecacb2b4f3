// One run of a pipeline: what its stages share, and the way it ends. Invariants:
// - The first `stop` decides the outcome, and halts every stage.
// - The end hears of that outcome only once no stage is busy.
// - The user's code always runs in the async context of the caller that attached the end.
import { captureContext, NOBODY } from '../core/async-context.js';
import { fresh, later, maySpin, soon } from '../core/breath.js';
import { startTimer, type StopTimer } from '../core/clock.js';
import { abortError, echoes, type ErrorHandler, type Failure, notify, reasonOf } from '../core/failure.js';
import { now } from '../core/now.js';
import type { WaitOptions } from '../core/options.js';
import type { Owner } from '../core/seam.js';
import { WaitQueue } from '../core/wait-queue.js';
import { guard, type Waiter } from '../core/waiter.js';
import { Turnstile } from '../limit/turnstile.js';
import type { PauseGate } from '../sync/pause-gate.js';
import type { Downstream, Place, Stage } from './stage.js';
import { bottleneckOf, type PipelineStats, type StageStats } from './stats.js';
import { Stopwatch } from './stopwatch.js';

const PROGRESS_INTERVAL = 100;

export interface RunSettings extends WaitOptions {
  readonly label: string;
  readonly gate: PauseGate | undefined;
  readonly onProgress: ((stats: PipelineStats) => void) | undefined;
  readonly onDrop: ((item: unknown, stageName: string) => void) | undefined;
  readonly onError: ErrorHandler | undefined;
}

export interface StagePlan {
  readonly name: string;
  build(place: Place): Stage;
}

/** What takes the last stage's items. */
export interface End extends Downstream {
  finished(failure: Failure | undefined): void;
  stats?(): StageStats;
}

export class Run implements Owner {
  readonly label: string;
  readonly gate: PauseGate | undefined;
  readonly signal: AbortSignal | undefined;
  /** The callers that wait for the result, or for the next item. */
  readonly waiters = new WaitQueue();
  readonly stopwatch = new Stopwatch();
  readonly last: Stage;
  stopped = false;
  /** Above 0 while stages take steps, so that any call from the user's code is a call back in. */
  depth = 0;
  readonly #settings: RunSettings;
  readonly #stages: Stage[] = [];
  #caller = captureContext();
  #end: End | undefined;
  #guard: Waiter | undefined;
  readonly #turnstile: Turnstile | undefined;
  #wakeDue = false;
  /** Steps that a spent time slice does not hold up, so that a push source subscribes as the end is attached. */
  #headStart: number;
  #stopProgress: StopTimer | undefined;
  #reason: unknown;
  #failure: Failure | undefined;
  #cleanupFailure: Failure | undefined;
  #halting = false;
  #startedAt: number | undefined;
  #finishedAt: number | undefined;

  constructor(plans: readonly StagePlan[], settings: RunSettings) {
    this.label = settings.label;
    this.gate = settings.gate;
    this.signal = settings.signal;
    this.#settings = settings;
    this.#turnstile = this.gate && new Turnstile(() => soon(this, '', this.#wakeAll), this.gate);
    for (const plan of plans) {
      this.#stages.push(plan.build({ run: this, name: plan.name, upstream: this.#stages.at(-1) }));
    }
    this.#headStart = 4 * plans.length;
    this.last = this.#stages.at(-1) as Stage;
  }

  attach(end: End): void {
    this.#end = this.last.downstream = end;
    this.#startedAt = now();
    this.enter(() => this.#stages[0]?.open?.());
    const cancel = (reason: unknown): void => this.enter(() => this.stop(reason, { error: reason }));
    const { signal } = this;
    if (signal?.aborted) cancel(reasonOf(signal));
    else this.#guard = guard(this, this.#settings, cancel);
  }

  /** For calls that come from another caller's stack. */
  enter<R>(action: () => R): R {
    return this.#caller.runInAsyncScope(action, undefined);
  }

  /** Whether a stage may take a step. If not, every stage is woken when it may. */
  mayWork(): boolean {
    if (this.gate?.requested && !this.#turnstile?.ask()) return false;
    if (this.#settings.onProgress !== undefined && this.#stopProgress === undefined) this.#scheduleProgress();
    return fresh() || !this.#mustRest();
  }

  fail(error: unknown): void {
    if (this.stopped) this.suppress(error);
    else this.stop(abortError(`${this.label} failed`, { error }), { error });
  }

  /** Ends the run because the end wants no more, or there is no more. */
  complete(failure: Failure | undefined): void {
    this.stop(abortError(`${this.label} has ended`), failure);
  }

  stop(reason: unknown, failure: Failure | undefined): void {
    if (this.stopped) return;
    this.stopped = this.#halting = true;
    this.#reason = reason;
    this.#failure = failure;
    this.#guard?.discard();
    this.#turnstile?.release();
    this.#stopProgress?.();
    this.last.halt(reason);
    this.#halting = false;
    this.cleanedUp(undefined);
  }

  /** Something of a halted stage has ended. A `failure` fails a run that had none. */
  cleanedUp(failure: Failure | undefined): void {
    if (failure !== undefined) {
      if (this.#cleanupFailure === undefined) this.#cleanupFailure = failure;
      else this.suppress(failure.error);
    }
    if (!this.stopped || this.#halting || this.#finishedAt !== undefined) return;
    if (this.#stages.some((stage) => stage.busy)) return;
    this.#finishedAt = this.stopwatch.stop();
    if (this.#failure !== undefined && this.#cleanupFailure !== undefined) {
      this.suppress(this.#cleanupFailure.error);
    }
    this.#end?.finished(this.#failure ?? this.#cleanupFailure);
    this.#reportProgress();
    // The pipeline keeps its latest run, for `stats`.
    this.#caller = NOBODY;
  }

  /** A failure that lost the race to end the run. */
  suppress(error: unknown): void {
    const { onError } = this.#settings;
    if (onError !== undefined && !(this.stopped && echoes(error, this.#reason)))
      notify(onError, error, undefined);
  }

  drop(item: unknown, stageName: string): void {
    const { onDrop, onError } = this.#settings;
    if (onDrop !== undefined) notify(() => onDrop(item, stageName), undefined, onError);
  }

  stats(): PipelineStats {
    const time = this.#finishedAt ?? this.stopwatch.read();
    const stages = this.#stages.map((stage) => stage.stats());
    if (this.#end?.stats !== undefined) stages.push(this.#end.stats());
    const elapsed = time - (this.#startedAt ?? time);
    return { elapsed, waiting: this.waiters.size, stages, bottleneck: bottleneckOf(stages) };
  }

  describe(): string {
    const active = this.#stages.filter((stage) => stage.meter.running > 0);
    if (active.length === 0) return this.gate?.requested ? 'paused' : 'nothing running';
    return active.map((stage) => `${stage.name}: ${stage.meter.running} running`).join(', ');
  }

  readonly #wakeAll = (): void => {
    this.#wakeDue = false;
    this.stopwatch.read();
    this.enter(() => {
      this.#end?.wake();
      for (let stage = this.last; stage.upstream !== undefined; stage = stage.upstream) stage.wake();
    });
  };

  #mustRest(): boolean {
    if (maySpin() || this.#headStart-- > 0) return false;
    if (!this.#wakeDue) later(this, '', this.#wakeAll);
    return (this.#wakeDue = true);
  }

  // Armed by activity, so a pipeline that waits for its source holds no timer.
  #scheduleProgress(): void {
    this.#stopProgress = startTimer(PROGRESS_INTERVAL, () => {
      this.#stopProgress = undefined;
      this.enter(() => this.#reportProgress());
    });
  }

  #reportProgress(): void {
    const { onProgress, onError } = this.#settings;
    if (onProgress !== undefined) notify(onProgress, this.stats(), onError);
  }
}
