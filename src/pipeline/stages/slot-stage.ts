// How a stage that makes calls holds its items, and hands them on. Invariants:
// - Each item that has to wait, for its call or for the next stage, has one slot. There are at most `window`.
// - In an ordered stage a slot with nothing to hand on keeps its place, or a slow head would not bound the stage.
import { loopShouldYield } from '../../core/schedule/time-slice.js';
import { Context } from '../../core/run/context.js';
import { List, nodesOf } from '../../core/collections/list.js';
import { Ring } from '../../core/collections/ring.js';
import type { PauseState } from '../../sync/pause-state.js';
import { type Holder, type Place, Stage } from '../engine/stage.js';
import type { Exit, Trail } from '../tracking/lineage.js';
import type { CallPlan } from './options.js';
import { PerKeyQueue } from './per-key.js';
import { SerialQueue, SlotQueue } from './queues.js';
import { Slot } from './slot.js';

export abstract class SlotStage extends Stage {
  readonly plan: CallPlan;
  /** In order of arrival. */
  protected readonly slots = new List<Slot>();
  /** In an unordered stage, those that offer an output, in the order in which they got it. */
  protected readonly offering = new Ring<Slot>();
  protected readonly queue: SlotQueue;
  protected seated = 0;
  protected arrivals = 0;

  constructor(place: Place, plan: CallPlan) {
    super(place);
    this.plan = plan;
    this.concurrency = plan.concurrency;
    if (plan.perKey !== undefined) this.queue = new PerKeyQueue(plan.perKey, () => this.wakeSoon());
    else this.queue = plan.key === undefined ? new SlotQueue() : new SerialQueue();
  }

  /** Does one piece of work, if it can. */
  protected abstract advance(): boolean;

  step(): void {
    const { input, output } = this;
    const slot = this.#head();
    const hands = slot !== undefined && output.accepts();
    if (hands) {
      const { output: item, outputTrail } = slot;
      if (!this.plan.ordered) this.offering.shift();
      slot.offers = false;
      slot.output = slot.outputTrail = undefined;
      this.handed(slot);
      // A receiver has no pause to heed, so only the time slice can hold it up.
      if (output.receiver !== undefined && !loopShouldYield(this.run)) output.hand(item, outputTrail);
      else output.put(item, outputTrail);
      if (output.accepts() && this.#head() !== undefined) this.schedule();
    }
    // A receiver has no queue either, and only has to ask for more.
    if (input.receiver === undefined || input.full || input.ended) this.#goOn(hands);
    else input.want(this.seated < this.concurrency && this.slots.size < this.plan.window);
  }

  override blocked(): boolean {
    return this.#head() !== undefined;
  }

  protected override held(): number {
    return this.slots.size;
  }

  protected hasSeat(): boolean {
    return this.seated < this.concurrency;
  }

  /** Whether it would take another input. */
  protected hasRoom(): boolean {
    return this.seated < this.concurrency && this.slots.size < this.plan.window;
  }

  /** Whether `advance` may have something to do, apart from the queue and the input. */
  protected hasWork(): boolean {
    return false;
  }

  protected claim(from: Holder): Slot {
    const { trail } = from;
    const slot = new Slot(from.take(), trail, 'queued');
    this.slots.push(slot);
    slot.index = this.arrivals++;
    return slot;
  }

  protected offer(slot: Slot, item: unknown, trail: Trail | undefined): void {
    slot.offers = true;
    slot.output = item;
    slot.outputTrail = trail;
    if (!this.plan.ordered) this.offering.push(slot);
  }

  /** The slot's output has been handed on. */
  protected handed(slot: Slot): void {
    this.retire(slot);
  }

  /** The user's function is done with the slot. Gives its hold on the trail. */
  protected vacate(slot: Slot): Trail | undefined {
    const { trail } = slot;
    this.busy--;
    this.endWork(slot);
    this.unseat(slot);
    slot.state = 'done';
    slot.item = slot.trail = slot.context = slot.ticket = undefined;
    return trail;
  }

  protected unseat(slot: Slot): void {
    if (!slot.seated) return;
    slot.seated = false;
    this.seated--;
    if (slot.ticket !== undefined) this.queue.left(slot);
  }

  /** Frees the slot, if it is spent. In an ordered stage that waits until those before it have gone. */
  protected retire(slot: Slot): void {
    const { slots } = this;
    if (this.plan.ordered && !this.over) {
      while (slots.first !== undefined && isSpent(slots.first)) slots.remove(slots.first);
    } else if (isSpent(slot)) {
      slots.remove(slot);
    }
  }

  /** For a halted slot, which has been through `interrupt`. */
  protected lose(slot: Slot, exit: Exit): void {
    this.vacate(slot)?.leave(exit);
    this.retire(slot);
  }

  protected beginWork(slot: Slot, gate: PauseState | undefined): void {
    slot.working = true;
    if (gate !== undefined) (slot.gate = gate).enter();
    this.meter.begin();
  }

  protected endWork(slot: Slot): void {
    if (!slot.working) return this.meter.tick();
    slot.working = false;
    this.meter.end();
    if (slot.gate === undefined) return;
    slot.gate.leave();
    slot.gate = undefined;
  }

  protected override abandon(exit: Exit): void {
    this.queue.clear();
    this.offering.drain();
    for (const slot of nodesOf(this.slots)) {
      const { state, offers, item, trail, output, outputTrail } = slot;
      slot.offers = false;
      slot.output = slot.outputTrail = undefined;
      if (state !== 'running') this.slots.remove(slot);
      if (state === 'queued') this.drop(item, trail, exit);
      if (offers) this.drop(output, outputTrail, exit);
      this.interrupt(slot, exit);
      if (state === 'queued') slot.item = slot.trail = slot.ticket = undefined;
    }
  }

  /** Aborts whatever a halted slot's call may be waiting for. */
  protected interrupt({ state, context, trail }: Slot, { reason }: Exit): void {
    if (state !== 'running') return;
    if (context !== undefined) Context.abort(context, reason);
    trail?.abort(reason);
  }

  #goOn(handed: boolean): void {
    const { input } = this;
    const worked = !handed && this.advance();
    if (this.over) return;
    const queued = this.queue.ready;
    if (worked && this.#head() !== undefined && this.output.accepts()) return this.schedule();
    if ((handed || worked) && (queued || input.full || this.hasWork())) return this.schedule();
    if (queued) this.queue.stall();
    input.want(!queued && this.hasRoom());
    if (!input.drained || this.held() > 0) return;
    this.queue.clear();
    this.finish(input.failure);
  }

  #head(): Slot | undefined {
    if (!this.plan.ordered) return this.offering.size > 0 ? this.offering.at(0) : undefined;
    const { first } = this.slots;
    return first?.offers ? first : undefined;
  }
}

function isSpent(slot: Slot): boolean {
  return !slot.offers && slot.state === 'done';
}
