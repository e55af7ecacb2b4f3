// The stages that make at most one output from each input: `map`, `filter`, `tap`, `forEach` and `reduce`.
import type { Failure } from '../../core/failure.js';
import { Context, userContextOf } from '../../core/run/context.js';
import { adopt } from '../../core/thenable.js';
import type { PortReceiver } from '../engine/port.js';
import type { Place } from '../engine/stage.js';
import type { StageStats } from '../stats/stats.js';
import { CallLink } from '../tracking/call-link.js';
import type { Exit, Lineage } from '../tracking/lineage.js';
import { CallStage } from './call-stage.js';
import { type CallPlan, isNoOutput } from './options.js';

/**
 * An item that is handed from receiver to receiver goes one level deeper into the stack with each stage. So one stage
 * in this many is not a receiver, and takes its items in a step of its own.
 */
const MAX_HAND_OFFS = 16;

export class MapStage extends CallStage implements PortReceiver {
  readonly #isEnd: boolean;
  /** The context of a call that has no slot yet. The user's function may stop the run, which must abort that context. */
  #callOnStack: Context | undefined;

  /** `isEnd` is true for `forEach` and `reduce`, which pass nothing on. */
  constructor(place: Place, plan: CallPlan, isEnd = false) {
    super(place, plan);
    this.#isEnd = isEnd;
    // An item that may have to wait for its key, or for the end of a pause, cannot start as it arrives.
    const startsAtOnce = plan.key === undefined && this.run.pause === undefined;
    if (startsAtOnce && this.index % MAX_HAND_OFFS !== 0) this.input.receiver = this;
    // A key's queue or a `PolicyCall` may still refer to a slot after it has been retired.
    if (plan.key === undefined && plan.policy === undefined) this.buffer.reuseSlots();
  }

  override step(): void {
    const { input } = this;
    if (input.receiver === undefined || input.full || input.ended) return super.step();
    // The inputs arrive through `receive`, so all that a step has to do is to pass an output on, and ask for more.
    if (this.passOutputOn() && this.blocked() && this.output.accepts()) this.schedule();
    if (!this.over) input.want(this.hasRoom());
  }

  receive(item: unknown, lineage: Lineage | undefined): void {
    if (this.plan.policy === undefined) return this.#callBeforeSlot(item, lineage);
    this.invoker.start(this.buffer.add(item, lineage));
    this.#afterStart();
  }

  override waitsOnlyForNextStage(): boolean {
    const isFull = this.buffer.size >= this.plan.window;
    return isFull && this.plan.key === undefined && !this.over && !this.output.accepts();
  }

  override stats(): StageStats {
    const stats = super.stats() as StageStats;
    return this.#isEnd ? { ...stats, emitted: this.returnedCount } : stats;
  }

  protected override hasRoom(): boolean {
    return this.invoker.permitsInUse < this.plan.concurrency && this.buffer.size < this.plan.window;
  }

  protected override held(): number {
    return this.buffer.size + Number(this.#callOnStack !== undefined);
  }

  protected override abandon(exit: Exit): void {
    super.abandon(exit);
    if (this.#callOnStack !== undefined) Context.abort(this.#callOnStack, exit.reason);
  }

  /**
   * A slot costs more than a quick synchronous function does, and an output that can leave at once has no use for one.
   * So we call the function first. If the item then has to wait for anything, it gets its slot, and the invoker takes
   * over.
   */
  #callBeforeSlot(item: unknown, lineage: Lineage | undefined): void {
    const { buffer, meter, output } = this;
    const { call, outputOf } = this.plan;
    const link = CallLink.common(lineage);
    const context = new Context(this.run.signal, link) as Context & { index: number };
    context.index = buffer.added;
    let result: unknown;
    let failure: Failure | undefined;
    this.#callOnStack = context;
    meter.begin();
    try {
      result = adopt(call(item, userContextOf(context)));
    } catch (error) {
      failure = { error };
    }
    this.#callOnStack = undefined;

    const hasReturned = failure === undefined && !(result instanceof Promise);
    if (!hasReturned || buffer.size > 0 || this.over || !output.accepts()) {
      this.invoker.takeOver(buffer.add(item, link), context, result, failure);
      return this.#afterStart();
    }
    meter.end();
    buffer.added++;
    this.returnedCount++;
    Context.addResult(context, result);
    const made = outputOf === undefined ? result : outputOf(result, item);
    if (isNoOutput(made)) link.markDone();
    else output.hand(made, link);
  }

  #afterStart(): void {
    if (this.blocked() && this.output.accepts()) this.schedule();
    if (!this.hasRoom()) this.input.want(false);
  }
}
