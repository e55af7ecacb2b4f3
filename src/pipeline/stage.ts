// Stages are pulled, and synchronously: `take` gives an item or says that there is none yet, and a stage
// that said so calls `wake` downstream when that changes. Invariants:
// - An item is in exactly one stage. A halted stage gives each of its items to `drop`, and takes no more.
// - A stage hands an item on before it works ahead, so synchronous stages handle items one by one.
// - Any call to the user's code may halt the stage.
import { abortError, type Failure } from '../core/failure.js';
import { Meter } from './meter.js';
import type { Run } from './run.js';
import type { StageStats } from './stats.js';

/** No item yet. */
export const NONE = Symbol('none');
/** No item ever again. The stage's `ending` says whether that is because the source failed. */
export const END = Symbol('end');

export interface Downstream {
  wake(): void;
}

/** Where a stage stands in its run. */
export interface Place {
  readonly run: Run;
  readonly name: string;
  readonly upstream: Stage | undefined;
}

export abstract class Stage implements Downstream {
  readonly run: Run;
  readonly name: string;
  readonly upstream: Stage | undefined;
  readonly meter = new Meter();
  downstream: Downstream | undefined;
  concurrency = 1;
  halted = false;
  /** A source's failure travels behind its items, in this field of each stage in turn. */
  ending: Failure | undefined;
  protected inputEnded = false;
  /** Whether anything has happened since the stage last worked ahead. */
  #stale = false;
  /** Whether the next stage has asked for an item in vain. Otherwise it has no room, and will ask when it has. */
  #asked = false;

  constructor({ run, name, upstream }: Place) {
    this.run = run;
    this.name = name;
    this.upstream = upstream;
    if (upstream !== undefined) upstream.downstream = this;
  }

  /** The items in the stage. */
  abstract get held(): number;
  /** Whether `shift` has an item. */
  protected abstract ready(): boolean;
  protected abstract shift(): unknown;
  /** Does one step of work. False when there is none to do. */
  protected abstract advance(): boolean;
  /** Drops what is held, and aborts what runs. */
  protected abstract abandon(reason: unknown): void;

  /** The end is being attached. */
  open?(): void;

  /** False when `advance` is sure to do nothing. */
  protected hasRoom(): boolean {
    return true;
  }

  /** Whether the run has to wait for this stage before it settles. */
  get busy(): boolean {
    return this.meter.running > 0;
  }

  /** The next item, `NONE` or `END`. The caller owes a `refill` once it has handed its items on. */
  take(): unknown {
    this.#stale = true;
    while (!this.ready()) {
      if (this.#step()) continue;
      this.#asked = true;
      this.meter.unblock();
      return this.#finished() ? END : NONE;
    }
    this.meter.emitted++;
    return this.shift();
  }

  wake(): void {
    this.#stale = true;
    if (this.#asked) {
      while (!this.ready() && this.#step());
      this.#asked = !this.ready() && !this.#finished();
      if (!this.#asked) this.downstream?.wake();
    }
    this.refill();
  }

  /** Works ahead as far as the stage's bound allows, and then lets the stages before it do so. */
  refill(): void {
    if (!this.#stale) return;
    this.#stale = false;
    while (this.#step());
    if (this.ready()) this.meter.block();
    else this.meter.unblock();
    this.upstream?.refill();
  }

  /** Ends this stage and all before it. */
  halt(reason: unknown): void {
    const stages = this.#markHalted([]);
    for (const stage of stages) stage.abandon(reason);
  }

  stats(time: number): StageStats {
    return this.meter.read(this.name, this.concurrency, this.held, time);
  }

  /** Whether the stage will never have another item. */
  protected drained(): boolean {
    return this.inputEnded && this.held === 0;
  }

  /** Ends the stages before this one, which needs nothing more from them. */
  protected closeInput(): void {
    this.inputEnded = true;
    this.upstream?.halt(abortError(`the stage "${this.name}" needs no more items`));
  }

  /** The next input, or `NONE`. */
  protected pull(): unknown {
    if (this.inputEnded) return NONE;
    const upstream = this.upstream as Stage;
    const item = upstream.take();
    if (item === NONE) return NONE;
    if (item === END) {
      this.inputEnded = true;
      this.ending = upstream.ending;
      return NONE;
    }
    this.meter.received++;
    return item;
  }

  protected drop(item: unknown): void {
    this.meter.dropped++;
    this.run.drop(item, this.name);
  }

  // All are marked before any is abandoned, because abandoning one runs the user's code.
  #markHalted(stages: Stage[]): Stage[] {
    if (this.halted) return stages;
    this.halted = true;
    this.meter.unblock();
    stages.push(this);
    return this.upstream === undefined ? stages : this.upstream.#markHalted(stages);
  }

  #step(): boolean {
    return !this.halted && this.hasRoom() && this.run.mayWork() && this.advance();
  }

  #finished(): boolean {
    return !this.halted && this.drained();
  }
}
