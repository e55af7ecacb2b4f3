import { checkCount, checkDuration, orDefault, wrongType } from '../../core/arguments.js';
import { startTimer, type StopTimer } from '../../core/schedule/timers.js';
import type { NameOptions } from '../../core/options.js';
import { readWeighing, type Weighing } from '../../core/weight.js';
import type { PortReceiver } from '../engine/port.js';
import { type Place, Stage } from '../engine/stage.js';
import { type Exit, joined, type Lineage } from '../tracking/lineage.js';

/** Options for {@link Pipeline.batch}. Give `size`, or both `maxWeight` and `weigh`, or all three. */
export interface BatchOptions<T = unknown> extends NameOptions {
  /** The most items in a batch. It is required unless you give `maxWeight` and `weigh`. */
  size?: number | undefined;
  /**
   * How many milliseconds a batch waits to fill, counted from its first item. After that, the batch is passed
   * on as soon as the next stage has room, and it goes on filling until then.
   *
   * @defaultValue `Infinity`
   */
  maxWait?: number | undefined;
  /**
   * The greatest total weight of a batch, as measured by `weigh`. An item that is heavier than this gets a
   * batch of its own.
   */
  maxWeight?: number | undefined;
  /**
   * Returns the weight of one item, such as its size in bytes. The weight must be a finite number, 0 or more.
   * If this function throws, the run fails.
   */
  weigh?: ((item: T) => number) | undefined;
}

interface BatchPlan extends Weighing {
  readonly size: number;
  readonly maxWait: number;
}

export function planBatches(options: BatchOptions): BatchPlan {
  if (typeof options !== 'object') throw wrongType('options', 'an object such as { size: 100 }', options);
  const weighing = readWeighing(options);
  return {
    ...weighing,
    size: checkCount('size', orDefault(options?.size, weighing.weigh && Infinity), 1),
    maxWait: checkDuration('maxWait', orDefault(options.maxWait, Infinity)),
  };
}

/** Groups items into arrays. A batch whose `maxWait` has passed goes on filling until the next stage takes it. */
export class BatchStage extends Stage implements PortReceiver {
  readonly #plan: BatchPlan;
  #items: unknown[] = [];
  #lineages: Lineage[] = [];
  #weight = 0;
  /** The weight of the item in the input port. An item that does not fit waits there, and must not be weighed twice. */
  #nextWeight: number | undefined;
  #full = false;
  #overdue = false;
  #stopTimer: StopTimer | undefined;

  constructor(place: Place, plan: BatchPlan) {
    super(place);
    this.#plan = plan;
    // An item that has to be weighed may turn out not to fit, and must then wait in the port.
    if (plan.weigh === undefined) this.input.receiver = this;
  }

  receive(item: unknown, lineage: Lineage | undefined): void {
    this.#add(item, lineage);
    if (!this.#full) return;
    this.input.want(false);
    this.schedule();
  }

  step(): void {
    const { input, output } = this;
    if (input.full && !this.#full) this.#admit();
    if (this.over) return;
    if (this.blocked() && output.accepts()) {
      const lineage = joined(this.#lineages);
      output.put(this.#takeAll(), lineage);
      if (input.full) return this.schedule();
    }
    input.want(!this.#full);
    if (input.drained && this.#items.length === 0) this.endOutput(input.failure);
  }

  override blocked(): boolean {
    return this.#full || (this.#items.length > 0 && (this.#overdue || this.input.drained));
  }

  protected override held(): number {
    return this.#items.length;
  }

  protected override abandon(exit: Exit): void {
    const lineages = this.#lineages;
    for (const item of this.#takeAll()) this.reportDrop(item);
    for (const lineage of lineages) lineage.abortUnfinished(exit);
  }

  #admit(): void {
    const { input } = this;
    const { maxWeight, weigh } = this.#plan;
    this.#nextWeight ??= weigh === undefined ? 0 : this.#weigh(weigh);
    const weight = this.#nextWeight;
    if (weight === undefined || this.over) return;
    this.#full = this.#items.length > 0 && this.#weight + weight > maxWeight;
    if (this.#full) return;
    this.#nextWeight = undefined;
    this.#weight += weight;
    const { lineage } = input;
    this.#add(input.take(), lineage);
  }

  #add(item: unknown, lineage: Lineage | undefined): void {
    const { size, maxWait, maxWeight } = this.#plan;
    if (lineage !== undefined) this.#lineages.push(lineage);
    const count = this.#items.push(item);
    this.#full = count >= size || this.#weight >= maxWeight;
    if (count === 1 && maxWait !== Infinity) this.#stopTimer = startTimer(maxWait, this.#expire);
  }

  #weigh(weigh: (item: unknown) => number): number | undefined {
    try {
      return this.run.mayWork() ? weigh(this.input.item) : undefined;
    } catch (error) {
      this.meter.failed++;
      this.run.fail(error);
      return undefined;
    }
  }

  #takeAll(): unknown[] {
    const items = this.#items;
    this.#items = [];
    this.#lineages = [];
    this.#weight = 0;
    this.#full = this.#overdue = false;
    this.#stopTimer?.();
    this.#stopTimer = undefined;
    return items;
  }

  readonly #expire = (): void => {
    this.meter.tick();
    this.#overdue = true;
    this.schedule();
    this.run.enterAndWork();
  };
}
