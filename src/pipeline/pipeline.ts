import type { Sender } from '../channel/ends.js';
import {
  checkCallback,
  checkCount,
  checkDuration,
  checkFlag,
  checkFunction,
  labelOf,
  nameIn,
  orDefault,
  wrongType,
} from '../core/arguments.js';
import type { TaskContext } from '../core/context.js';
import { checkWaitOptions, type NameOptions } from '../core/options.js';
import { tag } from '../core/tag.js';
import { gateOf } from '../sync/pause.js';
import type { BatchOptions, IntoOptions, Pipeline, PipelineOptions } from './api.js';
import { BatchStage } from './batch-stage.js';
import { BufferStage, TakeStage } from './buffer-stage.js';
import { type CallPlan, CallStage } from './call-stage.js';
import { collect } from './collect.js';
import { iterate } from './consumer.js';
import { checkSource, type Source } from './cursor.js';
import { FlatMapStage } from './flat-map-stage.js';
import { IntoStage, openTarget, type WebWritable } from './into.js';
import { Run, type RunSettings, type StagePlan } from './run.js';
import { SinkStage } from './sink-stage.js';
import { SourceStage } from './source-stage.js';
import { planCalls, refuseSignal, type StageFunction, type StageOptions } from './stage-options.js';
import { NONE } from './stage.js';
import type { PipelineStats } from './stats.js';
import { ThroughStage, type Transform } from './through-stage.js';

const nothing = (): unknown => NONE;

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

  static {
    tag(this, 'Pipeline');
  }

  map<R>(fn: StageFunction<T, R>, options?: StageOptions<T, R>): Pipeline<Awaited<R>> {
    return this.#calling('map', fn, options, undefined);
  }

  filter<S extends T>(fn: StageFunction<T, unknown>, options?: StageOptions<T>): Pipeline<S> {
    return this.#calling('filter', fn, options, (keep, item) => (keep ? item : NONE));
  }

  flatMap<R>(fn: StageFunction<T, Source<R>>, options?: StageOptions<T>): Pipeline<R> {
    return this.#calling('flatMap', fn, options, nothing, FlatMapStage);
  }

  tap<R>(fn: StageFunction<T, R>, options?: StageOptions<T, R>): Pipeline<T> {
    return this.#calling('tap', fn, options, (_, item) => item);
  }

  buffer(size: number, options?: NameOptions): Pipeline<T> {
    checkCount('size', size, 1);
    return this.#with('buffer', options, (place) => new BufferStage(place, size));
  }

  take(count: number, options?: NameOptions): Pipeline<T> {
    checkCount('count', count, 0);
    return this.#with('take', options, (place) => new TakeStage(place, count));
  }

  through<R>(
    fn: (items: AsyncIterable<T>, context: TaskContext) => AsyncIterable<R>,
    options?: NameOptions,
  ): Pipeline<R> {
    checkFunction('fn', fn);
    return this.#with('through', options, (place) => new ThroughStage(place, fn as Transform));
  }

  batch(options: BatchOptions): Pipeline<T[]> {
    if (typeof options !== 'object') throw wrongType('options', 'an object such as { size: 100 }', options);
    const size = checkCount('size', options?.size, 1);
    const maxWait = checkDuration('maxWait', orDefault(options.maxWait, Infinity));
    return this.#with('batch', options, (place) => new BatchStage(place, size, maxWait));
  }

  async forEach<R>(fn: StageFunction<T, R>, options?: StageOptions<T, R>): Promise<void> {
    await collect(this.#calling('forEach', fn, options, nothing, SinkStage).#newRun(), 'forEach');
  }

  async reduce<A>(
    fn: (accumulator: A, item: T, context: TaskContext) => A | PromiseLike<A>,
    initial: A,
  ): Promise<A> {
    checkFunction('fn', fn);
    if (arguments.length < 2) throw new TypeError('initial must be given, got no second argument');
    let accumulator = initial;
    const fold: StageFunction<T, A> = (item, context) => fn(accumulator, item, context);
    const keep = (result: unknown): unknown => {
      accumulator = result as A;
      return NONE;
    };
    await collect(this.#calling('reduce', fold, undefined, keep, SinkStage).#newRun(), 'reduce');
    return accumulator;
  }

  async into(target: Sender<T> | WebWritable<T>, options?: IntoOptions): Promise<void> {
    const chain = this.#with('into', options, (place) => new IntoStage(place, plan));
    const outlet = openTarget(target, checkFlag('close', options?.close, true), this.#origin.settings);
    const plan = planCalls(outlet.write, undefined, nothing);
    await collect(chain.#newRun(), 'into').then(
      () => outlet.finish(undefined),
      (error: unknown) => outlet.finish({ error }),
    );
  }

  async toArray(misplaced?: unknown): Promise<T[]> {
    refuseSignal(misplaced);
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

  #calling<R, V>(
    kind: string,
    fn: StageFunction<T, unknown>,
    options: StageOptions<T, V> | undefined,
    output: CallPlan['output'],
    Kind: typeof CallStage = CallStage,
  ): Chain<R> {
    const plan = planCalls(fn, options, output);
    return this.#with(kind, options, (place) => new Kind(place, plan));
  }

  #with<R>(kind: string, options: NameOptions | undefined, build: StagePlan['build']): Chain<R> {
    const wanted = nameIn(options) ?? kind;
    refuseSignal(options);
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
