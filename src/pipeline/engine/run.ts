// One run of a pipeline: the loop that steps its stages, and the way in which the run ends.
//
// Invariants:
// - Steps never nest. If the user's code calls back into the run, that only adds stages to the ready queue.
// - The first stop decides the outcome, and halts every stage.
// - An end learns its outcome only once no stage of its branch is busy.
// - The user's code always runs in the async context of the caller that attached the end.
import { type ErrorHandler, type Failure, reasonOf } from '../../core/failure.js';
import type { InstanceWatcher } from '../../core/instances.js';
import type { WaitOptions } from '../../core/options.js';
import { captureContext, NOBODY } from '../../core/platform/async-context.js';
import { Context, internalSignal } from '../../core/run/context.js';
import { notify } from '../../core/run/error-sink.js';
import { enterTask, leaveTask, mayNest } from '../../core/run/stack-depth.js';
import { now } from '../../core/schedule/now.js';
import { afterYield, loopShouldYield, soon } from '../../core/schedule/time-slice.js';
import { startTimer, type StopTimer } from '../../core/schedule/timers.js';
import type { Resource } from '../../core/wait/resource.js';
import { watchCancellation, type Waiter } from '../../core/wait/waiter.js';
import { AdmissionGate } from '../../limit/admission-gate.js';
import type { PauseState } from '../../sync/pause-state.js';
import { type PipelineStats, summarise } from '../stats/stats.js';
import { Stopwatch } from '../stats/stopwatch.js';
import { type Exit, exitFor } from '../tracking/lineage.js';
import type { Branch, End } from './branch.js';
import { FailureLog, type LoggedRun } from './failure-log.js';
import { Port } from './port.js';
import { ReadyQueue } from './ready-queue.js';
import { uniqueName } from './stage-names.js';
import type { Stage, StagePlan } from './stage.js';

const PROGRESS_INTERVAL = 100;

export interface RunSettings extends WaitOptions {
  readonly label: string;
  readonly pause: PauseState | undefined;
  readonly onProgress: ((stats: PipelineStats) => void) | undefined;
  readonly onDrop: ((item: unknown, stageName: string) => void) | undefined;
  readonly onError: ErrorHandler | undefined;
  /** Set once `millrace/otel` reports the pipeline. All the runs share this set, including any run in progress. */
  watchers: Set<InstanceWatcher> | undefined;
}

export class Run implements Resource, LoggedRun {
  readonly label: string;
  readonly pause: PauseState | undefined;
  readonly signal: AbortSignal | undefined;
  readonly failures: FailureLog;
  readonly readyQueue = new ReadyQueue();
  readonly stopwatch = new Stopwatch();
  /** The stages of all the branches. Each stage comes after the stage that feeds it. */
  readonly stages: Stage[] = [];
  isStopped = false;
  /** Why the run stopped, unless it ran to its end. */
  exit: Exit | undefined;
  readonly #settings: RunSettings;
  /** The main branch comes first. */
  readonly #branches: Branch[] = [];
  /** The branches that have closed, but have not settled yet. */
  #closing: Branch[] = [];
  #caller = captureContext();
  /** Watches the run's `signal` and `timeout`. */
  #cancellation: Waiter | undefined;
  #pauseGate: AdmissionGate | undefined;
  /** Aborts the waits that `remainingWaitOptions` has given to branches of `route`. */
  #branchWaits: Context | undefined;
  #closeAtEnd: ((failed: boolean) => void)[] | undefined;
  #isWorking = false;
  #isYielding = false;
  #stopProgressTimer: StopTimer | undefined;
  #startedAt = 0;
  #finishedAt: number | undefined;

  constructor(settings: RunSettings) {
    this.label = settings.label;
    this.pause = settings.pause;
    this.signal = settings.signal;
    this.failures = new FailureLog(this, settings.onError);
    this.#settings = settings;
  }

  attach(branch: Branch, plans: readonly StagePlan[]): void {
    if (branch.fork === undefined) this.#startedAt = now();
    if (this.signal?.aborted) branch.wanted = false;
    this.#branches.push(branch);
    this.enter(() => this.#build(branch, plans));
    if (branch.fork === undefined) this.#tellWatchers();
    if (branch.fork === undefined) this.#watchCancellation();
    else if (this.isStopped) this.enter(() => this.#closeBranches([branch], this.failures.outcome));
  }

  /** The step loop. It runs until no stage is ready. */
  readonly work = (): void => {
    if (this.#isWorking) return;
    this.#isWorking = true;
    if (this.#settings.onProgress !== undefined) this.#scheduleProgress();
    const { readyQueue, stages } = this;
    enterTask();
    try {
      do {
        while (readyQueue.first >= 0) {
          const stage = stages[readyQueue.shift()] as Stage;
          if (!stage.over) stage.step();
        }
      } while (this.#closing.length > 0 && this.#settleIdleBranch());
    } finally {
      leaveTask();
      this.#isWorking = false;
    }
  };

  /** Runs `action` in the run's own async context. Use this for whatever arrives in another caller's stack. */
  enter<R>(action: () => R): R {
    return this.#caller.runInAsyncScope(action, undefined);
  }

  /** Runs the step loop from another caller's stack. If that stack is deep already, it uses a microtask instead. */
  enterAndWork(): void {
    if (this.#isWorking) return;
    if (mayNest()) this.#caller.runInAsyncScope(this.work, undefined);
    else this.#workSoon();
  }

  /**
   * Whether a stage may run the user's code now. It may not during a pause, or once the time slice is spent. After a
   * refusal, every stage gets a step when work may go on.
   */
  mayWork(): boolean {
    if (this.pause?.requested && !this.#passesPause()) return false;
    return this.mayMove();
  }

  /** `mayWork` for a stage that runs none of the user's code. Only the time slice can hold such a stage up. */
  mayMove(): boolean {
    if (!loopShouldYield(this)) return true;
    this.#resumeAfterYield();
    return false;
  }

  /**
   * What is left of the run's `signal` and `timeout`, for a wait that comes after `branch` has settled. The wait of a
   * branch of `route` also ends if the run fails.
   */
  remainingWaitOptions(branch: Branch): WaitOptions {
    if (branch.fork !== undefined) {
      this.#branchWaits ??= new Context();
      const { outcome } = this.failures;
      if (this.isStopped && outcome !== undefined) Context.abort(this.#branchWaits, outcome.error);
      return { signal: internalSignal(this.#branchWaits) };
    }
    const { signal, timeout = Infinity } = this.#settings;
    return { signal, timeout: Math.max(0, Math.ceil(this.#startedAt + timeout - now())) };
  }

  /** Stops the run with `error`, and halts every stage before it returns. */
  fail(error: unknown): void {
    if (this.isStopped) this.failures.suppress(error);
    else this.#stop(exitFor(`${this.label} failed`, { error }), { error });
  }

  /** A callback of a tracked source has thrown. That counts as a cleanup error, but it also stops the run. */
  failTracking(error: unknown): void {
    const { failures } = this;
    failures.recordCleanupError(error);
    if (failures.primary !== undefined || this.#finishedAt !== undefined) return;
    if (!this.isStopped) this.#stop(exitFor(`${this.label} failed`, { error }), undefined);
    this.#mainEnd().trackingFailed((failures.outcome as Failure).error);
  }

  forwardSourceError(error: unknown): void {
    this.#mainEnd().forwardSourceError(error);
  }

  /** The end of `branch` is done. Closing the main branch stops the run. */
  close(branch: Branch, failure: Failure | undefined): void {
    if (branch.closed) return;
    if (failure !== undefined) branch.markDelivered(failure);
    if (branch.fork === undefined) this.#stop(undefined, failure);
    else this.#closeBranches([branch], failure);
  }

  /** Making an exit's error costs more than a short run does, so `getExit` is called only if a stage has to be halted. */
  halt(stages: readonly Stage[], getExit: () => Exit): void {
    const active = stages.filter((stage) => !stage.over).reverse();
    if (active.length === 0) return;
    this.stopwatch.read();
    const exit = getExit();
    // Halting a stage runs the user's code, which may call back into the run. So we mark every stage before we halt
    // any, and allow no step until we are done.
    for (const stage of active) {
      stage.over = true;
      stage.exit = exit;
    }
    const wasWorking = this.#isWorking;
    this.#isWorking = true;
    for (const stage of active) stage.halt(exit);
    this.#isWorking = wasWorking;
  }

  drop(item: unknown, stageName: string): void {
    const { onDrop, onError } = this.#settings;
    // A read of the source may return its item after the run has finished.
    if (this.#finishedAt !== undefined) this.#tellWatchers();
    if (onDrop !== undefined) notify(() => onDrop(item, stageName), undefined, onError);
  }

  stats(): PipelineStats {
    const elapsed = (this.#finishedAt ?? this.stopwatch.read()) - this.#startedAt;
    const stages = this.stages.flatMap((stage) => stage.stats() ?? []);
    return summarise(stages, elapsed, this.#branches[0]?.waiters.size ?? 0);
  }

  /** Tells `watcher` whether this run is in progress or has finished. A run that has not started is left out. */
  tellWatcher(watcher: InstanceWatcher): void {
    if (this.stages.length > 0) watcher(this, this.#finishedAt !== undefined);
  }

  /** Has `close` called when the run settles. Returns false, and does nothing, if the run has stopped already. */
  closeAtEnd(close: (failed: boolean) => void): boolean {
    if (this.isStopped) return false;
    this.#closeAtEnd ??= [];
    this.#closeAtEnd.push(close);
    return true;
  }

  describe(): string {
    const active = this.stages.filter((stage) => stage.meter.running > 0);
    if (active.length === 0) return this.pause?.requested ? 'paused' : 'nothing running';
    return active.map((stage) => `${stage.name}: ${stage.meter.running} running`).join(', ');
  }

  #mainEnd(): End {
    return (this.#branches[0] as Branch).stages.at(-1) as End;
  }

  #build(branch: Branch, plans: readonly StagePlan[]): void {
    const { readyQueue, stages } = this;
    let input = branch.fork?.port ?? new Port(readyQueue, 0);
    for (const plan of plans) {
      const index = stages.length;
      input.consumer = index;
      const name = branch.fork === undefined ? plan.name : uniqueName(plan.name, stages);
      const stage = plan.build({ branch, name, index, input });
      stages.push(stage);
      branch.stages.push(stage);
      readyQueue.add(index);
      input = stage.output;
    }
  }

  #watchCancellation(): void {
    const { signal, timeout } = this.#settings;
    if (signal === undefined && timeout === undefined) return;
    const cancel = (error: unknown): void =>
      this.enter(() => this.#stop({ reason: error, error }, { error }));
    if (signal?.aborted) cancel(reasonOf(signal));
    else this.#cancellation = watchCancellation(this, this.#settings, cancel);
  }

  #stop(exit: Exit | undefined, failure: Failure | undefined): void {
    if (this.isStopped) return;
    this.isStopped = true;
    this.exit = exit;
    this.failures.primary = failure;
    this.#cancellation?.discard();
    this.#pauseGate?.release();
    this.#stopProgressTimer?.();
    const open = this.#branches.filter((branch) => !branch.closed);
    this.#closeBranches(open, failure);
    if (exit !== undefined && this.#branchWaits !== undefined) Context.abort(this.#branchWaits, exit.error);
  }

  #closeBranches(branches: readonly Branch[], failure: Failure | undefined): void {
    const stages: Stage[] = [];
    for (const branch of branches) {
      branch.closed = true;
      // If only a cleanup has failed, a branch of `route` fails with that error too, so that it does not see a normal end.
      branch.failure = branch.fork !== undefined && this.isStopped ? this.failures.outcome : failure;
      this.#closing.push(branch);
      for (const stage of branch.stages) stages.push(stage);
    }
    this.halt(stages, () => {
      const exit = this.exit ?? exitFor(`${this.label} has ended`);
      if (this.isStopped) this.exit = exit;
      return exit;
    });
    this.work();
  }

  /** Settles one closed branch whose stages are all idle. Returns whether it did, since that may make more work. */
  #settleIdleBranch(): boolean {
    const branch = this.#closing.find(({ stages }) => stages.every((stage) => stage.busy === 0));
    if (branch === undefined) return false;
    this.#closing = this.#closing.filter((other) => other !== branch);
    const end = branch.stages.at(-1) as End;
    if (branch.fork === undefined) {
      this.#finish(end);
    } else {
      end.settled(branch.failure);
      branch.fork.stage.busy--;
      branch.fork.stage.schedule();
    }
    return true;
  }

  #finish(end: End): void {
    this.#finishedAt = this.stopwatch.stop();
    const failure = this.failures.close();
    for (const close of this.#closeAtEnd?.splice(0) ?? []) close(failure !== undefined);
    end.settled(failure);
    this.#tellWatchers();
    this.#reportProgress();
    // The pipeline keeps its latest run for `stats`, and that must not keep the caller's stores alive.
    this.#caller = NOBODY;
  }

  #tellWatchers(): void {
    this.#settings.watchers?.forEach((watcher) => this.tellWatcher(watcher));
  }

  #workSoon(): void {
    soon(this, '', () => this.enterAndWork());
  }

  #wakeAll(): void {
    this.#isYielding = false;
    this.stopwatch.read();
    for (const stage of this.stages) stage.schedule();
    this.enterAndWork();
  }

  #passesPause(): boolean {
    this.#pauseGate ??= new AdmissionGate(() => soon(this, '', () => this.#wakeAll()), this.pause);
    return this.#pauseGate.ask();
  }

  #resumeAfterYield(): void {
    if (!this.#isYielding) afterYield(this, '', () => this.#wakeAll());
    this.#isYielding = true;
  }

  /** The timer starts only when the run does some work, so a pipeline that waits for its source holds no timer. */
  #scheduleProgress(): void {
    if (this.#stopProgressTimer !== undefined || this.isStopped) return;
    this.#stopProgressTimer = startTimer(PROGRESS_INTERVAL, () => {
      this.#stopProgressTimer = undefined;
      this.enter(() => this.#reportProgress());
    });
  }

  #reportProgress(): void {
    const { onProgress, onError } = this.#settings;
    if (onProgress !== undefined) notify(onProgress, this.stats(), onError);
  }
}
