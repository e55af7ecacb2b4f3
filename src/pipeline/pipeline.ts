import { checkCallback, checkCount, checkDuration, labelOf, nameIn, wrongType } from '../core/arguments.js';
import type { TaskContext } from '../core/context.js';
import { checkWaitOptions, type NameOptions, type WaitOptions } from '../core/options.js';
import { gateOf, type PauseToken } from '../sync/pause.js';
import { BatchStage } from './batch-stage.js';
import { type CallPlan, CallStage } from './call-stage.js';
import { collect } from './collect.js';
import { iterate } from './consumer.js';
import { checkSource, type Source } from './cursor.js';
import { Run, type RunSettings, type StagePlan } from './run.js';
import { SinkStage } from './sink-stage.js';
import { SourceStage } from './source-stage.js';
import { planCalls, type StageFunction, type StageOptions } from './stage-options.js';
import { NONE } from './stage.js';
import type { PipelineStats } from './stats.js';

/** Options of a whole pipeline. `signal` and `timeout` cover the run, from when its end is attached. */
export interface PipelineOptions extends WaitOptions, NameOptions {
  /** No call starts and no item is pulled while this token's pause is requested. Running calls count as its work. */
  pause?: PauseToken | undefined;
  /** Gets the statistics at most every 100 ms while items move, and once more when the run has finished. */
  onProgress?: ((stats: PipelineStats) => void) | undefined;
  /** Gets each item that an early exit leaves in a stage: its input if the function never got it, else its output. */
  onDrop?: ((item: unknown, stageName: string) => void) | undefined;
  /**
   * Gets the failures that the run's result cannot carry. What `onDrop` or `onProgress` throws is an unhandled
   * rejection without it. Failures after the first are discarded without it. To skip items, see a stage's `onError`.
   */
  onError?: ((error: unknown) => void) | undefined;
}

/** Options of `batch`. */
export interface BatchOptions extends NameOptions {
  /** The most items in a batch. */
  size: number;
  /** Milliseconds after its first item at which a short batch is handed on. By default it waits to be full. */
  maxWait?: number | undefined;
}

/**
 * A chain of stages over a source. Each stage method gives a longer chain, and nothing runs until an end is attached.
 *
 * Cancel safety, for every end: a failure, abort or `break` aborts the running calls, waits for them to return,
 * closes the source, and gives the items left in the stages to `onDrop`.
 */
export interface Pipeline<T> extends AsyncIterable<T> {
  /** Replaces each item with what `fn` returns. */
  map<R>(fn: StageFunction<T, R>, options?: StageOptions<T>): Pipeline<Awaited<R>>;
  /** Keeps the items that a type guard accepts. */
  filter<S extends T>(
    fn: (item: T, context: TaskContext) => item is S,
    options?: StageOptions<T>,
  ): Pipeline<S>;
  /** Keeps the items for which `fn` gives a truthy value. */
  filter(fn: StageFunction<T, unknown>, options?: StageOptions<T>): Pipeline<T>;
  /** Groups items into arrays, which are never empty. */
  batch(options: BatchOptions): Pipeline<T[]>;

  /** Runs the pipeline, calling `fn` for each item. Calls start in order, and `ordered` has no effect. */
  forEach(fn: StageFunction<T, unknown>, options?: StageOptions<T>): Promise<void>;
  /** Runs the pipeline, and gives all its items. */
  toArray(): Promise<T[]>;
  /** Runs the pipeline from the first `next()`. `return()` ends it, even while a `next()` is pending. */
  [Symbol.asyncIterator](): AsyncIterableIterator<T>;

  /** A snapshot of the latest run of any chain made from this `pipeline(...)` call. All zeros before the first. */
  stats(): PipelineStats;
}

/** What all the chains from one `pipeline(...)` call share. */
interface Origin {
  readonly settings: RunSettings;
  latest: Run | undefined;
}

class Chain<T> implements Pipeline<T> {
  readonly #origin: Origin;
  readonly #plans: readonly StagePlan[];

  constructor(origin: Origin, plans: readonly StagePlan[]) {
    this.#origin = origin;
    this.#plans = plans;
  }

  map<R>(fn: StageFunction<T, R>, options?: StageOptions<T>): Pipeline<Awaited<R>> {
    return this.#calling('map', fn, options, (result) => result);
  }

  filter<S extends T>(fn: StageFunction<T, unknown>, options?: StageOptions<T>): Pipeline<S> {
    return this.#calling('filter', fn, options, (keep, item) => (keep ? item : NONE));
  }

  batch(options: BatchOptions): Pipeline<T[]> {
    if (typeof options !== 'object') throw wrongType('options', 'an object such as { size: 100 }', options);
    const size = checkCount('size', options?.size, 1);
    const maxWait = checkDuration('maxWait', options.maxWait ?? Infinity);
    return this.#with('batch', options, (place) => new BatchStage(place, size, maxWait));
  }

  async forEach(fn: StageFunction<T, unknown>, options?: StageOptions<T>): Promise<void> {
    await collect(this.#calling('forEach', fn, options, () => NONE, SinkStage).#newRun(), 'forEach');
  }

  toArray(): Promise<T[]> {
    return collect(this.#newRun(), 'toArray') as Promise<T[]>;
  }

  [Symbol.asyncIterator](): AsyncIterableIterator<T> {
    return iterate(this.#newRun());
  }

  stats(): PipelineStats {
    return (this.#origin.latest ?? new Run(this.#plans, this.#origin.settings)).stats();
  }

  #newRun(): Run {
    return (this.#origin.latest = new Run(this.#plans, this.#origin.settings));
  }

  #calling<R>(
    kind: string,
    fn: StageFunction<T, unknown>,
    options: StageOptions<T> | undefined,
    output: CallPlan['output'],
    Kind: typeof CallStage = CallStage,
  ): Chain<R> {
    const plan = planCalls(fn, options, output);
    return this.#with(kind, options, (place) => new Kind(place, plan));
  }

  #with<R>(kind: string, options: NameOptions | undefined, build: StagePlan['build']): Chain<R> {
    const wanted = nameIn(options) ?? kind;
    let name = wanted;
    for (let count = 2; this.#plans.some((plan) => plan.name === name); count++) name = `${wanted} ${count}`;
    return new Chain(this.#origin, [...this.#plans, { name, build }]);
  }
}

/**
 * Starts a chain of stages over `source`. Stages overlap in time, and each holds a bounded number of items,
 * so a slow end slows the source down.
 */
export function pipeline<T>(source: Source<T>, options?: PipelineOptions): Pipeline<T> {
  checkSource('source', source);
  checkWaitOptions(options);
  const settings: RunSettings = {
    label: labelOf(nameIn(options), 'pipeline'),
    signal: options?.signal,
    timeout: options?.timeout,
    gate: gateOf(options?.pause),
    onProgress: checkCallback('onProgress', options?.onProgress),
    onDrop: checkCallback('onDrop', options?.onDrop),
    onError: checkCallback('onError', options?.onError),
  };
  const first: StagePlan = { name: 'source', build: (place) => new SourceStage(place, source) };
  return new Chain({ settings, latest: undefined }, [first]);
}
