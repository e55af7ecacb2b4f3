/** The statistics of one stage of a pipeline. */
export interface StageStats {
  /**
   * The stage's `name` option, or else its kind, such as `'source'`, `'map'` or `'map 2'`. A `for await` loop
   * is called `'consumer'`.
   */
  name: string;
  /** The most calls that the stage may run at once. */
  concurrency: number;
  /** How many items the stage has taken in. */
  received: number;
  /**
   * How many items the stage has passed on. For the last stage, it is how many items the stage has finished.
   */
  emitted: number;
  /** How many calls have failed, whether or not `onError` skipped their items. */
  failed: number;
  /** How many items the stage has discarded because it stopped early. Each of them went to `onDrop`. */
  dropped: number;
  /** How many calls are in progress. */
  running: number;
  /** How many items the stage holds, including those whose calls are in progress. */
  held: number;
  /**
   * The milliseconds spent in calls, added up over concurrent calls. For the source, it is the time spent
   * waiting for items.
   */
  busyTime: number;
  /** The milliseconds during which finished items were waiting for the next stage. */
  blockedTime: number;
}

/**
 * A snapshot of a pipeline's run, from {@link Pipeline.stats} or {@link PipelineOptions.onProgress}.
 *
 * When a stage makes many quick calls, its times are estimated from samples, which can miss a rare slow call.
 */
export interface PipelineStats {
  /** The milliseconds since the run started. It stops growing when the run finishes. */
  elapsed: number;
  /** How many callers are waiting for the run's result or for its next item. */
  waiting: number;
  /** The statistics of each stage, starting with the source. */
  stages: StageStats[];
  /**
   * The name of the stage with the most busy time for its concurrency. It is `undefined` until some time has
   * been measured.
   */
  bottleneck: string | undefined;
}

export function summarise(stages: StageStats[], elapsed: number, waiting: number): PipelineStats {
  let bottleneck: string | undefined;
  let highest = 0;
  for (const stage of stages) {
    const load = stage.busyTime / stage.concurrency;
    if (load <= highest) continue;
    bottleneck = stage.name;
    highest = load;
  }
  return { elapsed, waiting, stages, bottleneck };
}

/** The statistics of stages that have never run. */
export function unstarted(plans: readonly Pick<StageStats, 'name' | 'concurrency'>[]): PipelineStats {
  const counts = { received: 0, emitted: 0, failed: 0, dropped: 0, running: 0, held: 0 };
  const stages = plans.map(({ name, concurrency }) => ({
    name,
    concurrency,
    ...counts,
    busyTime: 0,
    blockedTime: 0,
  }));
  return summarise(stages, 0, 0);
}
