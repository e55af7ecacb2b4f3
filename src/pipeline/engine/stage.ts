// The base class of every stage. A stage sits between two ports, and the run calls its `step` whenever either port has
// changed. docs/architecture.md explains how to add a stage.
//
// Invariants:
// - Each item is in exactly one stage. A stage that is halted drops every item that it holds, and takes no more steps.
// - A step asks `run.mayWork()` before it runs the user's code. That code may halt the stage, so the step checks `over`
//   afterwards.
// - A step that leaves work undone has arranged another step, through `accepts`, `want`, `mayWork` or `schedule`.
import type { Failure } from '../../core/failure.js';
import { soon } from '../../core/schedule/time-slice.js';
import { StageMeter } from '../stats/meter.js';
import type { StageStats } from '../stats/stats.js';
import { type Exit, exitFor, type Lineage } from '../tracking/lineage.js';
import type { Branch } from './branch.js';
import { Port } from './port.js';
import type { Run } from './run.js';
import type { Named } from './stage-names.js';

/** Where a stage stands in its run. */
export interface Place {
  readonly branch: Branch;
  readonly name: string;
  readonly index: number;
  readonly input: Port;
}

/** A pipeline can run many times, so it keeps a plan of each stage, and builds new stages for each run. */
export interface StagePlan extends Named {
  readonly concurrency: number;
  build(place: Place): Stage;
}

/** Returns the plans of a pipeline's stages, followed by a plan for one more stage. */
export type PlansWith = (build: StagePlan['build']) => readonly StagePlan[];

/** A port, a reader or a queue that has an item. `take` clears `lineage`, so read that first. */
export interface Holder {
  readonly lineage: Lineage | undefined;
  take(): unknown;
}

export abstract class Stage {
  readonly branch: Branch;
  readonly run: Run;
  readonly name: string;
  readonly index: number;
  readonly input: Port;
  readonly output: Port;
  readonly meter: StageMeter;
  concurrency = 1;
  /** Whether the stage has finished or has been halted. */
  over = false;
  /** Why the stage was halted, if it was. */
  exit: Exit | undefined = undefined;
  /** How many calls and cleanups the run has to wait for before it settles. Call `wake` after lowering this. */
  busy = 0;
  #isWakeScheduled = false;

  constructor({ branch, name, index, input }: Place) {
    this.branch = branch;
    this.run = branch.run;
    this.name = name;
    this.index = index;
    this.input = input;
    this.output = new Port(branch.run.readyQueue, index);
    this.meter = new StageMeter(branch.run.stopwatch, this);
  }

  /** Moves whatever can be moved now. It must not throw, and it may be called when there is nothing to do. */
  abstract step(): void;

  /** For the statistics: how many items the stage holds, not counting an item in its input port. */
  protected held(): number {
    return 0;
  }

  /** For the statistics: whether a finished item is waiting for the next stage. */
  blocked(): boolean {
    return false;
  }

  /** The stage has been halted. It must drop the items that it holds outside its input port, and abort its calls. */
  protected abandon(_exit: Exit): void {}

  /** Asks for another step from the step loop that is running now. */
  schedule(): void {
    this.run.readyQueue.add(this.index);
  }

  /** Takes a step now. Call this only from a callback of the stage's own promise, which has the run's async context. */
  wake(): void {
    this.schedule();
    this.run.work();
  }

  /** Takes a step from a microtask. Use this inside somebody else's call, where the user's code must not run. */
  wakeSoon(): void {
    if (this.#isWakeScheduled) return;
    this.#isWakeScheduled = true;
    soon(this.run, '', () => {
      this.#isWakeScheduled = false;
      this.schedule();
      this.run.enterAndWork();
    });
  }

  /** Only the run calls this, after it has set `over` and `exit`. */
  halt(exit: Exit): void {
    this.input.close();
    this.abandon(exit);
    if (this.input.full) this.dropFrom(this.input, exit);
  }

  /** Gives up an item because of `exit`. The item goes to `onDrop`, and `track` reports it as unfinished. */
  drop(item: unknown, lineage: Lineage | undefined, exit: Exit): void {
    this.reportDrop(item);
    lineage?.abortUnfinished(exit);
  }

  dropFrom(holder: Holder, exit: Exit): void {
    const { lineage } = holder;
    this.drop(holder.take(), lineage, exit);
  }

  /** The part of `drop` that leaves the lineage alone. */
  reportDrop(item: unknown): void {
    this.meter.dropped++;
    this.run.drop(item, this.name);
  }

  /** Returns `undefined` for a stage that has no row in the statistics. */
  stats(): StageStats | undefined {
    const { name, concurrency, input, output } = this;
    const held = this.held() + Number(input.full);
    return this.meter.snapshot({ name, concurrency, received: input.count, emitted: output.count, held });
  }

  /** Ends the output, once the last item has been passed on. Pass the input's `failure`, so that it travels on. */
  protected endOutput(failure: Failure | undefined): void {
    if (this.over) return;
    this.over = true;
    if (failure !== undefined) this.run.failures.record(failure);
    this.output.end(failure);
  }

  /** Halts the stages before this one, because this stage needs no more items. */
  protected closeInput(): void {
    if (this.input.closed) return;
    this.input.close();
    const { stages } = this.branch;
    this.run.halt(stages.slice(0, stages.indexOf(this)), () =>
      exitFor(`the stage "${this.name}" needs no more items`),
    );
  }
}
