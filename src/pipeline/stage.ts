// Stages are pulled, and synchronously: `poll` says whether there is an item to `take`, and a stage
// that said no calls `wake` downstream when that changes. Invariants:
// - An item is in exactly one stage. A halted stage gives each of its items to `drop`, and takes no more.
// - A stage hands an item on before it works ahead, so synchronous stages handle items one by one.
// - Any call to the user's code may halt the stage.
import type { Failure } from '../core/failure.js';
import { Meter } from './meter.js';
import type { Run } from './run.js';
import type { StageStats } from './stats.js';

/** No item. */
export const NONE = Symbol('none');

export interface Downstream {
  wake(): void;
}

/** Where a stage stands in its run. */
export interface Place {
  readonly run: Run;
  readonly name: string;
  readonly upstream: Stage | undefined;
}

/** What the source and the stages after it have in common. */
export abstract class Stage implements Downstream {
  readonly run: Run;
  readonly name: string;
  readonly upstream: Stage | undefined;
  readonly meter: Meter;
  downstream: Downstream | undefined;
  concurrency = 1;
  halted = false;
  /** Whether `refill` may have work to do. */
  stale = false;
  /** A source's failure travels behind its items, in this field of each stage in turn. */
  ending: Failure | undefined;
  protected inputEnded = false;

  constructor({ run, name, upstream }: Place) {
    this.run = run;
    this.name = name;
    this.meter = new Meter(run.stopwatch, () => !this.halted && this.blocked());
    this.upstream = upstream;
    if (upstream !== undefined) upstream.downstream = this;
  }

  /** The items in the stage. */
  abstract get held(): number;
  /** Whether there is an item, after working for one if need be. The caller owes a `refill` once it has handed its items on. */
  abstract poll(): boolean;
  /** Only straight after `poll` said yes. */
  abstract take(): unknown;
  /** Something has happened that may let the stage go on. */
  abstract wake(): void;
  /** Whether a finished item waits for the next stage. */
  protected abstract blocked(): boolean;
  /** Drops what is held, and aborts what runs. */
  protected abstract abandon(reason: unknown): void;

  /** Works ahead as far as the stage's bound allows, and then lets the stages before it do so. */
  refill(): void {}

  /** The end is being attached. */
  open?(): void;

  /** Whether the run has to wait for this stage before it settles. */
  get busy(): boolean {
    return this.meter.running > 0;
  }

  /** Whether the stage has handed on its last item. Its `ending` says whether that is because the source failed. */
  get finished(): boolean {
    return !this.halted && this.drained();
  }

  /** Ends this stage and all before it. */
  halt(reason: unknown): void {
    this.run.stopwatch.read();
    const stages = markHalted(this);
    for (const stage of stages) stage.abandon(reason);
  }

  stats(): StageStats {
    return this.meter.snapshot(this.name, this.concurrency, this.held);
  }

  /** Whether the stage will never have another item. */
  protected drained(): boolean {
    return this.inputEnded && this.held === 0;
  }

  protected drop(item: unknown): void {
    this.meter.dropped++;
    this.run.drop(item, this.name);
  }
}

// All are marked before any is abandoned, because abandoning one runs the user's code.
function markHalted(last: Stage): Stage[] {
  const stages: Stage[] = [];
  for (let stage: Stage | undefined = last; stage?.halted === false; stage = stage.upstream) {
    stage.halted = true;
    stages.push(stage);
  }
  return stages;
}
