// The `Pipeline` that users hold. Each method checks its arguments, and returns a new chain with the plan of one more
// stage. Nothing runs until an end builds the stages from those plans. api.ts has the documentation of the methods.
import type { Sender } from '../channel/ends.js';
import { checkCallback, checkCount, checkFlag, checkFunction, labelOf, nameIn } from '../core/arguments.js';
import { hooks } from '../core/hooks.js';
import { WATCH_INSTANCES, type WatchInstances } from '../core/instances.js';
import { warnOfMistakes } from '../core/mistakes.js';
import type { TaskContext } from '../core/run/context.js';
import { checkWaitOptions, type NameOptions } from '../core/options.js';
import { tag } from '../core/tag.js';
import { pauseStateOf } from '../sync/pause-token.js';
import type { Branches, BranchResults, Pipeline, PipelineOptions } from './api.js';
import { collect } from './sinks/collect.js';
import { type IntoOptions, runInto } from './sinks/into.js';
import { iterate } from './sinks/loop.js';
import type { NodeWritable } from './sinks/node-target.js';
import { readBranches, type RoutePlan, RouteStage } from './sinks/route.js';
import type { WebWritable } from './sinks/targets.js';
import { Branch } from './engine/branch.js';
import { Run, type RunSettings } from './engine/run.js';
import { uniqueName } from './engine/stage-names.js';
import type { Place, Stage, StagePlan } from './engine/stage.js';
import { acceptSource, isTracked, type Source, TRACKED, untrackable } from './sources/open.js';
import { SourceStage } from './sources/source-stage.js';
import { type BatchOptions, BatchStage, planBatches } from './stages/batch.js';
import { BufferStage } from './stages/buffer.js';
import { type ExpandContext, ExpandStage } from './stages/expand.js';
import { FlatMapStage } from './stages/flat-map.js';
import { MapStage } from './stages/map.js';
import {
  type CallPlan,
  NO_OUTPUT,
  planCalls,
  refuseSignal,
  type StageContext,
  type StageFunction,
  type StageOptions,
} from './stages/options.js';
import { SliceStage } from './stages/slice.js';
import { ThroughStage, type Transform } from './stages/through.js';
import { type PipelineStats, unstarted } from './stats/stats.js';

const STAGE_OPTIONS = 'concurrency window ordered key perKey retry rateLimiter acquire timeout onError name';

const mapStage = (place: Place, plan: CallPlan): Stage => new MapStage(place, plan);
const endStage = (place: Place, plan: CallPlan): Stage => new MapStage(place, plan, true);
const flatMapStage = (place: Place, plan: CallPlan): Stage => new FlatMapStage(place, plan);
const expandStage = (place: Place, plan: CallPlan): Stage => new ExpandStage(place, plan);

// How the result of a call becomes an output, for the stages in which the two differ.
const noOutput = (): unknown => NO_OUTPUT;
const theInput = (_: unknown, item: unknown): unknown => item;
const theInputIfKept = (keep: unknown, item: unknown): unknown => (keep ? item : NO_OUTPUT);

/** What is shared by all the chains that come from one `pipeline(...)` call, or from one branch of `route`. */
interface Origin {
  readonly tracked: boolean;
  /** The prefix of default stage names. In a branch of `route`, it is the name of the branch. */
  readonly prefix: string;
  newBranch(): Branch;
  latest(): Run | undefined;
  /** A branch of `route` leaves this out, because the branch belongs to a single run. */
  readonly watchRuns?: WatchInstances;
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

  get [TRACKED](): boolean {
    return this.#origin.tracked;
  }

  get [WATCH_INSTANCES](): WatchInstances | undefined {
    return this.#origin.watchRuns;
  }

  map<R>(fn: StageFunction<T, R>, options?: StageOptions<T, R>): Pipeline<Awaited<R>> {
    warnOfMistakes('Pipeline.map', options, STAGE_OPTIONS);
    return this.#calling('map', options, planCalls(fn, options, undefined));
  }

  filter<S extends T>(fn: StageFunction<T, unknown>, options?: StageOptions<T>): Pipeline<S> {
    warnOfMistakes('Pipeline.filter', options, STAGE_OPTIONS);
    return this.#calling('filter', options, planCalls(fn, options, theInputIfKept));
  }

  flatMap<R>(fn: StageFunction<T, Source<R>>, options?: StageOptions<T>): Pipeline<R> {
    warnOfMistakes('Pipeline.flatMap', options, STAGE_OPTIONS);
    if (options?.acquire !== undefined) {
      throw new TypeError(
        'acquire cannot be given to flatMap, whose iterable is read after its function has returned: use map, and then flatMap',
      );
    }
    return this.#calling('flatMap', options, planCalls(fn, options, noOutput), flatMapStage);
  }

  tap<R>(fn: StageFunction<T, R>, options?: StageOptions<T, R>): Pipeline<T> {
    warnOfMistakes('Pipeline.tap', options, STAGE_OPTIONS);
    return this.#calling('tap', options, planCalls(fn, options, theInput));
  }

  expand<R>(
    fn: (item: T, context: ExpandContext<T>) => R | PromiseLike<R>,
    options?: StageOptions<T, R>,
  ): Pipeline<Awaited<R>> {
    warnOfMistakes('Pipeline.expand', options, STAGE_OPTIONS);
    if (options?.ordered === true)
      throw new TypeError('ordered has no effect here: expand hands items on as they finish');
    return this.#calling('expand', options, planCalls(fn, options, undefined, false), expandStage);
  }

  buffer(size: number, options?: NameOptions): Pipeline<T> {
    warnOfMistakes('Pipeline.buffer', options, 'name');
    checkCount('size', size, 1);
    return this.#with('buffer', options, (place) => new BufferStage(place, size));
  }

  take(count: number, options?: NameOptions): Pipeline<T> {
    warnOfMistakes('Pipeline.take', options, 'name');
    checkCount('count', count, 0);
    return this.#with('take', options, (place) => new SliceStage(place, 0, count));
  }

  skip(count: number, options?: NameOptions): Pipeline<T> {
    warnOfMistakes('Pipeline.skip', options, 'name');
    checkCount('count', count, 0);
    return this.#with('skip', options, (place) => new SliceStage(place, count, Infinity));
  }

  through<R>(
    fn: (items: AsyncIterable<T>, context: TaskContext) => AsyncIterable<R>,
    options?: NameOptions,
  ): Pipeline<R> {
    warnOfMistakes('Pipeline.through', options, 'name');
    checkFunction('fn', fn);
    if (this.#origin.tracked) throw untrackable('through');
    return this.#with('through', options, (place) => new ThroughStage(place, fn as Transform));
  }

  batch(options: BatchOptions<T>): Pipeline<T[]> {
    warnOfMistakes('Pipeline.batch', options, 'size maxWait maxWeight weigh name');
    const plan = planBatches(options as BatchOptions);
    return this.#with('batch', options, (place) => new BatchStage(place, plan));
  }

  async forEach<R>(fn: StageFunction<T, R>, options?: StageOptions<T, R>): Promise<void> {
    warnOfMistakes('Pipeline.forEach', options, STAGE_OPTIONS);
    await this.#calling('forEach', options, planCalls(fn, options, noOutput, false), endStage).#collect(
      'forEach',
    );
  }

  async reduce<A>(
    fn: (accumulator: A, item: T, context: StageContext) => A | PromiseLike<A>,
    initial: A,
  ): Promise<A> {
    checkFunction('fn', fn);
    if (arguments.length < 2) throw new TypeError('initial must be given, got no second argument');
    let accumulator = initial;
    const fold: StageFunction<T, A> = (item, context) => fn(accumulator, item, context);
    const keep = (result: unknown): unknown => {
      accumulator = result as A;
      return NO_OUTPUT;
    };
    await this.#calling('reduce', undefined, planCalls(fold, undefined, keep, false), endStage).#collect(
      'reduce',
    );
    return accumulator;
  }

  async into(target: Sender<T> | WebWritable<T> | NodeWritable, options?: IntoOptions): Promise<void> {
    warnOfMistakes('Pipeline.into', options, 'close name');
    const close = checkFlag('close', options?.close, true);
    await runInto(
      this.#origin.newBranch(),
      (build) => this.#plansWith('into', options, build),
      target,
      close,
    );
  }

  async route<B extends Branches<T>>(
    pick: (item: T) => keyof B | readonly (keyof B)[] | undefined,
    branches: B,
    options?: NameOptions,
  ): Promise<BranchResults<B>> {
    warnOfMistakes('Pipeline.route', options, 'name');
    checkFunction('pick', pick);
    const origin = this.#origin;
    const starts = readBranches(branches).map(([name, fn]) => {
      const start = (newBranch: () => Branch): unknown =>
        fn(
          new Chain(
            {
              tracked: origin.tracked,
              prefix: `${origin.prefix}${name}.`,
              newBranch,
              latest: () => branch.run,
            },
            [],
          ) as never,
        );
      return [name, start] as const;
    });
    const plan: RoutePlan = {
      pick: pick as RoutePlan['pick'],
      branches: new Map(starts),
      results: new Map(),
    };
    const plans = this.#plansWith('route', options, (place) => new RouteStage(place, plan));
    const branch = origin.newBranch();
    await collect(branch, plans, 'route');
    const results = Object.fromEntries(starts.map(([name]) => [name, plan.results.get(name)]));
    // The pipeline keeps its latest run for `stats`, and that must not keep the results alive.
    plan.results.clear();
    return results as BranchResults<B>;
  }

  async toArray(misplaced?: unknown): Promise<T[]> {
    refuseSignal(misplaced);
    return (await this.#collect('toArray')) as T[];
  }

  [Symbol.asyncIterator](): AsyncIterableIterator<T> {
    const origin = this.#origin;
    return iterate(
      origin.newBranch(),
      (build) => this.#plansWith('consumer', undefined, build),
      origin.tracked,
    );
  }

  stats(): PipelineStats {
    const run = this.#origin.latest();
    return run !== undefined && run.stages.length > 0 ? run.stats() : unstarted(this.#plans);
  }

  #collect(operation: string): Promise<unknown[]> {
    hooks.pipelines?.used(this);
    return collect(this.#origin.newBranch(), this.#plans, operation);
  }

  #calling<R>(
    kind: string,
    options: NameOptions | undefined,
    plan: CallPlan,
    build: (place: Place, plan: CallPlan) => Stage = mapStage,
  ): Chain<R> {
    return this.#with(kind, options, (place) => build(place, plan), plan.concurrency);
  }

  #with<R>(
    kind: string,
    options: NameOptions | undefined,
    build: StagePlan['build'],
    concurrency = 1,
  ): Chain<R> {
    const chain = new Chain<R>(this.#origin, this.#plansWith(kind, options, build, concurrency));
    hooks.pipelines?.built(chain);
    return chain;
  }

  /** Returns the plans of this pipeline, followed by the plan of one more stage. */
  #plansWith(
    kind: string,
    options: NameOptions | undefined,
    build: StagePlan['build'],
    concurrency = 1,
  ): StagePlan[] {
    hooks.pipelines?.used(this);
    const wantedName = nameIn(options) ?? this.#origin.prefix + kind;
    const name = uniqueName(wantedName, this.#plans);
    refuseSignal(options);
    return [...this.#plans, { name, wantedName, concurrency, build }];
  }
}

/**
 * Creates a {@link Pipeline} that reads its items from `source`.
 *
 * Add stages with methods such as `map`, and then run the pipeline with an end such as `forEach`. The stages
 * work at the same time on different items. Each stage holds a limited number of items, and the source is
 * read only when the first stage has room, so a slow stage slows the source down.
 *
 * @throws `TypeError` if `source` is a string, or is not iterable.
 *
 * @example
 * ```ts
 * import { pipeline } from 'millrace';
 *
 * await pipeline(['ada', 'alan', 'grace'], { timeout: 60_000 })
 *   .map(async (name) => name.toUpperCase(), { concurrency: 4 })
 *   .batch({ size: 2 })
 *   .forEach((names) => console.log(names));
 * // → [ 'ADA', 'ALAN' ]
 * // → [ 'GRACE' ]
 * ```
 */
export function pipeline<T>(source: Source<T>, options?: PipelineOptions): Pipeline<T> {
  warnOfMistakes('pipeline', options, 'pause onProgress onDrop onError signal timeout name');
  acceptSource('source', source);
  checkWaitOptions(options);
  const settings: RunSettings = {
    label: labelOf(nameIn(options), 'pipeline'),
    signal: options?.signal,
    timeout: options?.timeout,
    pause: pauseStateOf(options?.pause),
    onProgress: checkCallback('onProgress', options?.onProgress),
    onDrop: checkCallback('onDrop', options?.onDrop),
    onError: checkCallback('onError', options?.onError),
    watchers: undefined,
  };
  let latest: Run | undefined;
  const origin: Origin = {
    tracked: isTracked(source),
    prefix: '',
    newBranch() {
      latest = new Run(settings);
      return new Branch(latest);
    },
    latest: () => latest,
    watchRuns(watcher) {
      settings.watchers ??= new Set();
      settings.watchers.add(watcher);
      latest?.tellWatcher(watcher);
      return () => void settings.watchers?.delete(watcher);
    },
  };
  const chain = new Chain<T>(origin, [
    { name: 'source', concurrency: 1, build: (place) => new SourceStage(place, source) },
  ]);
  hooks.pipelines?.built(chain);
  return chain;
}
