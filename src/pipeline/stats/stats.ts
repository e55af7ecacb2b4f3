/** One stage's part of a pipeline's statistics. */
export interface StageStats {
  /** The stage's `name` option, or its kind: `'source'`, `'map'`, `'map 2'`, …, and `'consumer'` for `for await`. */
  name: string;
  /** The most calls that it runs at once. */
  concurrency: number;
  /** Items taken in. */
  received: number;
  /** Items handed on. For the last stage, items that it has finished with. */
  emitted: number;
  /** Calls that threw, whether or not `onError` skipped them. */
  failed: number;
  /** Items discarded on an early exit, each of which went to `onDrop`. */
  dropped: number;
  /** Calls in progress. */
  running: number;
  /** Items in the stage now, those in progress included. */
  held: number;
  /** Milliseconds spent in calls, summed over concurrent ones. For the source, in waiting for its items. */
  busyTime: number;
  /** Milliseconds during which finished items waited for the next stage. */
  blockedTime: number;
}

/** A snapshot of a pipeline's run. Times are estimated from samples for a stage with many calls in one turn of the event loop. */
export interface PipelineStats {
  /** Milliseconds since the end was attached, up to when the run finished. */
  elapsed: number;
  /** Callers blocked on the run's result or its next item. */
  waiting: number;
  /** From the source to the end. */
  stages: StageStats[];
  /** The stage with the most busy time for its concurrency. `undefined` until some time was measured. */
  bottleneck: string | undefined;
}

export function summarise(stages: StageStats[], elapsed: number, waiting: number): PipelineStats {
  let bottleneck: string | undefined;
  let highest = 0;
  for (const stage of stages) {
    const load = stage.busyTime / stage.concurrency;
    if (load > highest) [bottleneck, highest] = [stage.name, load];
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
