// What `map`, `flatMap` and `expand` have in common: the step that moves items between the ports and two parts.
//
//   input ──► slot ──► Invoker (calls the function) ──► ReorderBuffer (lines the outputs up) ──► output
//
// The stage takes an input only while it has a free permit, and fewer than `window` slots.
import { Context } from '../../core/run/context.js';
import { loopShouldYield } from '../../core/schedule/time-slice.js';
import { type Holder, type Place, Stage } from '../engine/stage.js';
import type { Exit } from '../tracking/lineage.js';
import { Invoker, type InvokerHost } from './invoker.js';
import { type CallPlan, isNoOutput } from './options.js';
import type { PolicyCall } from './policy-call.js';
import { ReorderBuffer } from './reorder-buffer.js';
import type { Slot } from './slot.js';

export abstract class CallStage extends Stage implements InvokerHost {
  readonly runsGenerators: boolean = false;
  protected readonly plan: CallPlan;
  protected readonly buffer: ReorderBuffer;
  protected readonly invoker: Invoker;
  protected returnedCount = 0;

  constructor(place: Place, plan: CallPlan) {
    super(place);
    this.plan = plan;
    this.concurrency = plan.concurrency;
    this.buffer = new ReorderBuffer(plan.ordered);
    this.invoker = new Invoker(this, plan, this.buffer);
  }

  /** A step either passes one output on or does one piece of work, so that the later stages can go first. */
  step(): void {
    const { input, invoker } = this;
    const hasMoved = this.passOutputOn() || this.advance();
    if (this.over) return;
    const isQueued = invoker.queue.isReady;
    if (hasMoved) {
      const hasOutput = this.blocked() && this.output.accepts();
      if (hasOutput || isQueued || input.full || this.hasOwnWork()) return this.schedule();
    }
    if (isQueued) invoker.queue.stall();
    input.want(!isQueued && this.hasRoom());
    if (!input.drained || this.held() > 0) return;
    invoker.queue.clear();
    this.endOutput(input.failure);
  }

  override blocked(): boolean {
    return this.buffer.nextToLeave() !== undefined;
  }

  prepareContext(slot: Slot, context: Context): void {
    (context as Context & { index: number }).index = slot.index;
  }

  completeAttempt(_call: PolicyCall, result: unknown): unknown {
    return result;
  }

  /** Finishes the slot, and makes the call's result its output. */
  callReturned(slot: Slot, result: unknown): void {
    const { policy, outputOf } = this.plan;
    const output = outputOf === undefined ? result : outputOf(result, slot.item);
    Context.addResult(slot.context, result);
    const lineage = this.invoker.finish(slot);
    this.returnedCount++;
    const { exit } = this;
    if (!isNoOutput(output)) {
      if (exit === undefined) return this.buffer.setOutput(slot, output, lineage);
      this.drop(output, lineage, exit);
    } else if (exit !== undefined && policy?.retry?.retryOnResult !== undefined) {
      // Nobody asks `retryOnResult` after a halt, so this may be a result that it would have refused.
      lineage?.markUnfinished(exit);
    } else {
      lineage?.markDone();
    }
    this.buffer.retire(slot);
  }

  callFailed(_slot: Slot): void {}

  waitsOnlyForNextStage(): boolean {
    return false;
  }

  protected override held(): number {
    return this.buffer.size;
  }

  /** Whether another call may start. */
  protected hasPermit(): boolean {
    return this.invoker.permitsInUse < this.plan.concurrency;
  }

  /** Whether the stage can take another input. */
  protected hasRoom(): boolean {
    return this.hasPermit() && this.held() < this.plan.window;
  }

  /** Whether `advance` has work that comes neither from the input nor from the invoker's queue. */
  protected hasOwnWork(): boolean {
    return false;
  }

  /** Starts a call, or queues an input for its key. Returns whether it did either. */
  protected advance(): boolean {
    const { input, invoker } = this;
    const isQueued = invoker.queue.isReady;
    if (!(isQueued || input.full) || !this.hasPermit() || !this.run.mayWork()) return false;
    const slot = isQueued ? invoker.queue.next() : undefined;
    if (slot !== undefined) this.start(slot);
    else if (!input.full) return false;
    else if (this.plan.key === undefined) this.start(this.slotFor(input));
    else invoker.enqueue(this.slotFor(input));
    return true;
  }

  protected start(slot: Slot): void {
    this.invoker.start(slot);
  }

  protected slotFor(holder: Holder): Slot {
    const { lineage } = holder;
    return this.buffer.add(holder.take(), lineage);
  }

  /** Passes the next output on, and returns whether it could. */
  protected passOutputOn(): boolean {
    const { buffer, output } = this;
    const slot = buffer.nextToLeave();
    if (slot === undefined || !output.accepts()) return false;
    const { output: item, outputLineage } = slot;
    buffer.clearOutput(slot);
    this.outputLeft(slot);
    // A receiver calls the user's function at once. If the time slice is spent, the item waits in the port instead.
    if (output.receiver !== undefined && loopShouldYield(this.run)) output.put(item, outputLineage);
    else output.hand(item, outputLineage);
    return true;
  }

  protected outputLeft(slot: Slot): void {
    this.buffer.retire(slot);
  }

  protected override abandon(exit: Exit): void {
    this.invoker.queue.clear();
    this.buffer.halt((slot, waiting) => {
      const isQueued = slot.state === 'queued';
      if (isQueued) this.drop(slot.item, slot.lineage, exit);
      if (waiting !== undefined) this.drop(waiting.item, waiting.lineage, exit);
      this.interrupt(slot, exit);
      if (!isQueued) return;
      // A shared limiter may still refer to the slot, and must not keep the item alive.
      slot.item = undefined;
      slot.lineage = undefined;
      slot.keyed = undefined;
    });
  }

  protected interrupt(slot: Slot, exit: Exit): void {
    this.invoker.interrupt(slot, exit);
  }
}
