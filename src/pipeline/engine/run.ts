// One run of a pipeline: the loop that steps its stages, and the way it ends. Invariants:
// - Steps never nest. A call back in from the user's code only adds to the agenda.
// - The first stop decides the outcome, and halts every stage.
// - An end hears of its outcome only once no stage of its line is busy.
// - The user's code always runs in the async context of the caller that attached the end.
import { captureContext, NOBODY } from '../../core/platform/async-context.js';
import { afterYield, loopShouldYield, soon } from '../../core/schedule/time-slice.js';
import { startTimer, type StopTimer } from '../../core/schedule/timers.js';
import { Context, internalSignal } from '../../core/run/context.js';
import {
  carries,
  type ErrorHandler,
  type Failure,
  isStandardCancellation,
  reasonOf,
} from '../../core/failure.js';
import { notify, report } from '../../core/run/error-sink.js';
import { now } from '../../core/schedule/now.js';
import type { WaitOptions } from '../../core/options.js';
import type { Resource } from '../../core/wait/resource.js';
import { watchCancellation, type Waiter } from '../../core/wait/waiter.js';
import { AdmissionGate } from '../../limit/admission-gate.js';
import type { PauseState } from '../../sync/pause-state.js';
import { type PipelineStats, summarise } from '../stats/stats.js';
import { Stopwatch } from '../stats/stopwatch.js';
import { Agenda } from './ready-queue.js';
import type { End, Line } from './branch.js';
import { Port } from './port.js';
import { SourceFailures } from './source-failures.js';
import type { Stage, StagePlan } from './stage.js';
import { type Exit, exitFor } from '../tracking/lineage.js';

const PROGRESS_INTERVAL = 100;

export interface RunSettings extends WaitOptions {
  readonly label: string;
  readonly gate: PauseState | undefined;
  readonly onProgress: ((stats: PipelineStats) => void) | undefined;
  readonly onDrop: ((item: unknown, stageName: string) => void) | undefined;
  readonly onError: ErrorHandler | undefined;
}

export class Run implements Resource {
  readonly label: string;
  readonly gate: PauseState | undefined;
  readonly signal: AbortSignal | undefined;
  readonly agenda = new Agenda();
  readonly stopwatch = new Stopwatch();
  /** Each comes after the one that feeds it. */
  readonly stages: Stage[] = [];
  readonly #settings: RunSettings;
  /** The source's comes first. */
  readonly #lines: Line[] = [];
  /** Closed, and yet to settle. */
  #closing: Line[] = [];
  #caller = captureContext();
  #guard: Waiter | undefined;
  #turnstile: AdmissionGate | undefined;
  #branchWaits: Context | undefined;
  #sourceFailures: SourceFailures | undefined;
  #halfOpen: ((failed: boolean) => void)[] | undefined;
  #working = false;
  #yielding = false;
  #stopProgress: StopTimer | undefined;
  #stopped = false;
  /** Why it stopped, unless it ran to its end. */
  #exit: Exit | undefined;
  #failure: Failure | undefined;
  #blamed: Failure | undefined;
  #startedAt = 0;
  #finishedAt: number | undefined;

  constructor(settings: RunSettings) {
    this.label = settings.label;
    this.gate = settings.gate;
    this.signal = settings.signal;
    this.#settings = settings;
  }

  get sourceFailures(): SourceFailures {
    return (this.#sourceFailures ??= new SourceFailures());
  }

  attach(line: Line, plans: readonly StagePlan[]): void {
    if (line.fork === undefined) this.#startedAt = now();
    if (this.signal?.aborted) line.wanted = false;
    this.#lines.push(line);
    this.enter(() => this.#build(line, plans));
    if (line.fork === undefined) this.#watch();
    else if (this.#stopped) this.enter(() => this.#closeLines([line], this.#failure ?? this.#blamed));
  }

  /** The step loop. */
  readonly work = (): void => {
    if (this.#working) return;
    this.#working = true;
    if (this.#settings.onProgress !== undefined) this.#scheduleProgress();
    const { agenda, stages } = this;
    do {
      while (agenda.first >= 0) {
        const stage = stages[agenda.shift()] as Stage;
        if (!stage.over) stage.step();
      }
    } while (this.#closing.length > 0 && this.#settleIdleLines());
    this.#working = false;
  };

  /** For calls that come from another caller's stack. */
  enter<R>(action: () => R): R {
    return this.#caller.runInAsyncScope(action, undefined);
  }

  enterAndWork(): void {
    if (!this.#working) this.#caller.runInAsyncScope(this.work, undefined);
  }

  /** Whether a stage may run the user's code. If not, every stage gets a step when it may. */
  mayWork(): boolean {
    if (this.gate?.requested && !this.#passesPause()) return false;
    return !loopShouldYield(this) || this.#yieldUntilTurn();
  }

  /** `mayWork` for a stage that runs none of the user's code, and so heeds only the time slice. */
  mayMove(): boolean {
    return !loopShouldYield(this) || this.#yieldUntilTurn();
  }

  /** What is left of the run's `signal` and `timeout`, for a wait after a line has settled. A branch's also ends with a failure. */
  limits(line: Line): WaitOptions {
    if (line.fork !== undefined) {
      this.#branchWaits ??= new Context();
      const failure = this.#failure ?? this.#blamed;
      if (this.#stopped && failure !== undefined) Context.abort(this.#branchWaits, failure.error);
      return { signal: internalSignal(this.#branchWaits) };
    }
    const { signal, timeout = Infinity } = this.#settings;
    return { signal, timeout: Math.max(0, this.#startedAt + timeout - now()) };
  }

  fail(error: unknown): void {
    if (this.#stopped) this.suppress(error);
    else this.#stop(exitFor(`${this.label} failed`, { error }), { error });
  }

  /** The failure of a cleanup or an acknowledgement. It fails a run that has no other, even on a `break`. */
  blame(error: unknown, stop: boolean): void {
    if (this.#blamed === undefined && this.#finishedAt === undefined) this.#blamed = { error };
    else this.suppress(error);
    if (!stop || this.#failure !== undefined || this.#finishedAt !== undefined) return;
    if (!this.#stopped) this.#stop(exitFor(`${this.label} failed`, { error }), undefined);
    this.#end.blamed((this.#blamed as Failure).error);
  }

  close(line: Line, failure: Failure | undefined): void {
    if (line.closed) return;
    if (failure !== undefined) this.sourceFailures.arrive(failure, line);
    if (line.fork === undefined) this.#stop(undefined, failure);
    else this.#closeLines([line], failure);
  }

  /** `exitOf` is asked only if one of `stages` is still going, since making an error costs more than a short run. */
  halt(stages: readonly Stage[], exitOf: () => Exit): void {
    const going = stages.filter((stage) => !stage.over).reverse();
    if (going.length === 0) return;
    this.stopwatch.read();
    const exit = exitOf();
    // All are marked before any is halted, and no step is taken meanwhile, because halting runs the user's code.
    for (const stage of going) [stage.over, stage.exit] = [true, exit];
    const working = this.#working;
    this.#working = true;
    for (const stage of going) stage.halt(exit);
    this.#working = working;
  }

  /** A failure that lost the race to end the run. */
  suppress(error: unknown): void {
    const { onError } = this.#settings;
    if (onError !== undefined && !(this.#stopped && isStandardCancellation(error, this.#exit?.reason)))
      notify(onError, error, undefined);
  }

  /** A source's failure that will not come out of the end, unless the run fails with the same error. */
  unheard(error: unknown): void {
    if (!carries(this.#failure ?? this.#blamed, error)) this.tell(error);
  }

  /** Gives a source's failure to `onError`, or else to the pipeline that reads this one. */
  tell(error: unknown): void {
    if (!this.sourceFailures.isNews(error)) return;
    if (this.#settings.onError !== undefined) this.suppress(error);
    else if (!isStandardCancellation(error, this.#exit?.reason)) this.#end.passOn(error);
  }

  drop(item: unknown, stageName: string): void {
    const { onDrop, onError } = this.#settings;
    if (onDrop !== undefined) notify(() => onDrop(item, stageName), undefined, onError);
  }

  /** Gives a callback's error to `onError`. Without that option, the error becomes an unhandled rejection. */
  report(error: unknown): void {
    report(error, this.#settings.onError);
  }

  stats(): PipelineStats {
    const elapsed = (this.#finishedAt ?? this.stopwatch.read()) - this.#startedAt;
    const stages = this.stages.flatMap((stage) => stage.stats() ?? []);
    return summarise(stages, elapsed, this.#lines[0]?.waiters.size ?? 0);
  }

  /** False if it is too late. */
  closeAtEnd(close: (failed: boolean) => void): boolean {
    if (!this.#stopped) (this.#halfOpen ??= []).push(close);
    return !this.#stopped;
  }

  describe(): string {
    const active = this.stages.filter((stage) => stage.meter.running > 0);
    if (active.length === 0) return this.gate?.requested ? 'paused' : 'nothing running';
    return active.map((stage) => `${stage.name}: ${stage.meter.running} running`).join(', ');
  }

  get #end(): End {
    return (this.#lines[0] as Line).stages.at(-1) as End;
  }

  #build(line: Line, plans: readonly StagePlan[]): void {
    const { agenda, stages } = this;
    let input = line.fork?.port ?? new Port(agenda, 0);
    for (const plan of plans) {
      const index = (input.consumer = stages.length);
      const name = line.fork === undefined ? plan.name : uniqueName(plan.name, stages);
      const stage = plan.build({ line, name, index, input });
      stages.push(stage);
      line.stages.push(stage);
      agenda.add(index);
      input = stage.output;
    }
  }

  #watch(): void {
    const { signal, timeout } = this.#settings;
    if (signal === undefined && timeout === undefined) return;
    const cancel = (error: unknown): void =>
      this.enter(() => this.#stop({ reason: error, error }, { error }));
    if (signal?.aborted) cancel(reasonOf(signal));
    else this.#guard = watchCancellation(this, this.#settings, cancel);
  }

  #stop(exit: Exit | undefined, failure: Failure | undefined): void {
    if (this.#stopped) return;
    this.#stopped = true;
    this.#exit = exit;
    this.#failure = failure;
    this.#guard?.discard();
    this.#turnstile?.release();
    this.#stopProgress?.();
    const open = this.#lines.filter((line) => !line.closed);
    this.#closeLines(open, failure);
    if (exit !== undefined && this.#branchWaits !== undefined) Context.abort(this.#branchWaits, exit.error);
  }

  #closeLines(lines: readonly Line[], failure: Failure | undefined): void {
    for (const line of lines) {
      line.closed = true;
      // A branch must not take a stop for the end of its items.
      line.failure = line.fork !== undefined && this.#stopped ? (failure ?? this.#blamed) : failure;
      this.#closing.push(line);
    }
    const stages = lines.length === 1 ? (lines[0] as Line).stages : lines.flatMap((line) => line.stages);
    this.halt(stages, () => {
      const exit = this.#exit ?? exitFor(`${this.label} has ended`);
      return this.#stopped ? (this.#exit = exit) : exit;
    });
    this.work();
  }

  /** Whether any line has settled, which may have given a stage more to do. */
  #settleIdleLines(): boolean {
    const line = this.#closing.find(({ stages }) => stages.every((stage) => stage.busy === 0));
    if (line === undefined) return false;
    this.#closing = this.#closing.filter((other) => other !== line);
    const end = line.stages.at(-1) as End;
    if (line.fork === undefined) this.#finish(end);
    else {
      end.settled(line.failure);
      line.fork.stage.busy--;
      line.fork.stage.schedule();
    }
    return true;
  }

  #finish(end: End): void {
    this.#finishedAt = this.stopwatch.stop();
    if (this.#failure !== undefined && this.#blamed !== undefined) this.suppress(this.#blamed.error);
    const failure = this.#failure ?? this.#blamed;
    for (const { error } of this.#sourceFailures?.overtaken() ?? []) this.unheard(error);
    for (const close of this.#halfOpen?.splice(0) ?? []) close(failure !== undefined);
    end.settled(failure);
    this.#reportProgress();
    // The pipeline keeps its latest run, for `stats`.
    this.#caller = NOBODY;
  }

  #wakeAll(): void {
    this.#yielding = false;
    this.stopwatch.read();
    for (const stage of this.stages) stage.schedule();
    this.enterAndWork();
  }

  #passesPause(): boolean {
    this.#turnstile ??= new AdmissionGate(() => soon(this, '', () => this.#wakeAll()), this.gate);
    return this.#turnstile.ask();
  }

  #yieldUntilTurn(): false {
    if (!this.#yielding) afterYield(this, '', () => this.#wakeAll());
    this.#yielding = true;
    return false;
  }

  // Armed by activity, so a pipeline that waits for its source holds no timer.
  #scheduleProgress(): void {
    if (this.#stopProgress !== undefined || this.#stopped) return;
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

/** `wanted`, with a number after it if one of `others` has that name. */
export function uniqueName(wanted: string, others: readonly { readonly name: string }[]): string {
  if (!others.some(({ name }) => name === wanted)) return wanted;
  const taken = new Set(others.map(({ name }) => name));
  let count = 2;
  while (taken.has(`${wanted} ${count}`)) count++;
  return `${wanted} ${count}`;
}
