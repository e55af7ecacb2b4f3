// A stage is a `step` between two ports. Invariants:
// - An item is in exactly one stage. A halted stage gives each of its items to `drop`, and takes no more steps.
// - A step asks `run.mayWork()` before it runs the user's code, and that code may halt the stage.
// - A step that leaves something to do has asked a port for it, or calls `schedule`.
import { soon } from '../../core/schedule/time-slice.js';
import type { Failure } from '../../core/failure.js';
import { Meter } from '../stats/meter.js';
import type { StageStats } from '../stats/stats.js';
import type { Line } from './branch.js';
import { Port } from './port.js';
import type { Run } from './run.js';
import { type Exit, exitFor, type Trail } from '../tracking/lineage.js';

/** Where a stage stands in its run. */
export interface Place {
  readonly line: Line;
  readonly name: string;
  readonly index: number;
  readonly input: Port;
}

export interface StagePlan {
  readonly name: string;
  readonly concurrency: number;
  build(place: Place): Stage;
}

/** Gives a chain's plans, with one more stage after them. */
export type PlansWith = (build: StagePlan['build']) => readonly StagePlan[];

/** A port, a reader or a queue that has an item. */
export interface Holder {
  readonly trail: Trail | undefined;
  take(): unknown;
}

export abstract class Stage {
  readonly line: Line;
  readonly run: Run;
  readonly name: string;
  readonly index: number;
  readonly input: Port;
  readonly output: Port;
  readonly meter: Meter;
  concurrency = 1;
  /** Whether it has finished, or been halted. */
  over = false;
  /** Set once it is halted. */
  exit: Exit | undefined = undefined;
  /** Calls and cleanups that the run has to wait for before it settles. Call `wake` after lowering it. */
  busy = 0;
  #wakeDue = false;

  constructor({ line, name, index, input }: Place) {
    this.line = line;
    this.run = line.run;
    this.name = name;
    this.index = index;
    this.input = input;
    this.output = new Port(line.run.agenda, index);
    this.meter = new Meter(line.run.stopwatch, this);
  }

  abstract step(): void;

  /** The items in the stage, apart from one in its input port. */
  protected held(): number {
    return 0;
  }

  /** Whether a finished item waits for the next stage. */
  blocked(): boolean {
    return false;
  }

  /** Drops what is held, and aborts what runs. */
  protected abandon(_exit: Exit): void {}

  schedule(): void {
    this.run.agenda.add(this.index);
  }

  /** Takes a step now. Only for the continuation of a promise that the stage made, which has the run's async context. */
  wake(): void {
    this.schedule();
    this.run.work();
  }

  /** `wake` for anybody else's stack, in which the user's code must not run. */
  wakeSoon(): void {
    if (this.#wakeDue) return;
    this.#wakeDue = true;
    soon(this.run, '', () => {
      this.#wakeDue = false;
      this.schedule();
      this.run.enterAndWork();
    });
  }

  /** For the run, once it has set `exit`. */
  halt(exit: Exit): void {
    this.input.close();
    this.abandon(exit);
    if (this.input.full) this.dropFrom(this.input, exit);
  }

  drop(item: unknown, trail: Trail | undefined, exit: Exit): void {
    this.reportDrop(item);
    trail?.lose(exit);
  }

  dropFrom(holder: Holder, exit: Exit): void {
    const { trail } = holder;
    this.drop(holder.take(), trail, exit);
  }

  reportDrop(item: unknown): void {
    this.meter.dropped++;
    this.run.drop(item, this.name);
  }

  /** `undefined` for one that has no row. */
  stats(): StageStats | undefined {
    const { name, concurrency, input, output } = this;
    const held = this.held() + Number(input.full);
    return this.meter.snapshot({ name, concurrency, received: input.count, emitted: output.count, held });
  }

  /** The stage has handed on its last item. */
  protected finish(failure: Failure | undefined): void {
    if (this.over) return;
    this.over = true;
    if (failure !== undefined) this.run.sourceFailures.setOut(failure);
    this.output.end(failure);
  }

  /** Ends the stages before this one, which needs nothing more from them. */
  protected closeInput(): void {
    if (this.input.closed) return;
    this.input.close();
    const { stages } = this.line;
    this.run.halt(stages.slice(0, stages.indexOf(this)), () =>
      exitFor(`the stage "${this.name}" needs no more items`),
    );
  }
}
