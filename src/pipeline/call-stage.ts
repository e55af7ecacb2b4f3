// The stage behind map, filter and tap, and under flatMap and the ends. Invariants:
// - Each item has one slot from when it is pulled until it is handed on, and there are at most 2 × concurrency.
// - A slot stays running until the user's function has really returned, halted or not.
// - Of the slots with one key, only the oldest is running or runnable. The others hang off it by `follower`.
import { Context, faceOf, type TaskContext } from '../core/context.js';
import { echoes } from '../core/failure.js';
import { Ring } from '../core/ring.js';
import { adopt } from '../core/thenable.js';
import { throttled } from '../limit/throttle.js';
import type { PauseGate } from '../sync/pause-gate.js';
import { FedStage } from './fed-stage.js';
import { type CallPolicy, type PolicyCall, UNSTARTED, withPolicy } from './policy.js';
import { type Slot, type SlotOwner, Slots } from './slots.js';
import { NONE, type Place } from './stage.js';

export interface CallPlan {
  readonly call: (item: unknown, context: TaskContext) => unknown;
  /** What to hand on, given the call's result. `NONE` for nothing. Without it, the result. */
  readonly output: ((result: unknown, item: unknown) => unknown) | undefined;
  readonly concurrency: number;
  readonly ordered: boolean;
  readonly key: ((item: unknown) => unknown) | undefined;
  readonly onError: ((error: unknown, item: unknown) => unknown) | undefined;
  readonly policy: CallPolicy | undefined;
}

export class CallStage extends FedStage implements SlotOwner {
  protected readonly plan: CallPlan;
  /** What counts each call as work. A call under a policy counts each of its attempts itself. */
  protected gate: PauseGate | undefined;
  /** Their line is in order of arrival, or if `unordered` has only the finished ones, in order of finishing. */
  protected readonly slots = new Slots(this);
  protected readonly unordered: boolean;
  readonly #callWithPolicy: PolicyCall | undefined;
  #runningSlots = 0;
  readonly #runnable = new Ring<Slot>();
  /** The newest slot of each key that has one. */
  readonly #newest: Map<unknown, Slot> | undefined;

  constructor(place: Place, plan: CallPlan) {
    super(place);
    this.plan = plan;
    this.concurrency = plan.concurrency;
    this.unordered = !plan.ordered;
    this.gate = plan.policy === undefined ? place.run.gate : undefined;
    this.#callWithPolicy = plan.policy && withPolicy(plan.call, plan.policy, this);
    this.#newest = plan.key && new Map();
  }

  get held(): number {
    return this.slots.taken;
  }

  override get busy(): boolean {
    return this.#runningSlots > 0;
  }

  returned(slot: Slot, result: unknown): void {
    const { policy, output } = this.plan;
    if (policy !== undefined && result === UNSTARTED) return this.#unstarted(slot);
    this.finish(slot, output === undefined ? result : output(result, slot.item));
  }

  threw(slot: Slot, error: unknown): void {
    const abortion = Context.abortion(slot.context as Context);
    if (this.halted && abortion !== undefined && echoes(error, abortion.error))
      return this.finish(slot, NONE);
    this.meter.failed++;
    const { onError } = this.plan;
    if (onError === undefined) return this.#fail(slot, error);
    try {
      const handling = this.#asWork(slot, () => onError(error, slot.item));
      if (!(handling instanceof Promise)) return this.finish(slot, NONE);
      // The slot stays taken, so an async `onError` is bounded and awaited as the call was.
      void handling
        .then(
          () => this.finish(slot, NONE),
          (thrown: unknown) => this.#fail(slot, thrown),
        )
        .then(() => this.wake());
    } catch (thrown) {
      this.#fail(slot, thrown);
    }
  }

  protected ready(): boolean {
    return this.slots.first?.offers === true;
  }

  protected shift(): unknown {
    const slot = this.slots.shift();
    const { output } = slot;
    this.slots.release(slot);
    this.#trim();
    return output;
  }

  protected override hasRoom(): boolean {
    const { concurrency } = this;
    return (
      this.#runningSlots < concurrency && (this.slots.taken < 2 * concurrency || this.#runnable.size > 0)
    );
  }

  protected advance(): boolean {
    if (this.#runnable.size > 0) {
      this.#start(this.#runnable.shift());
      return true;
    }
    if (!this.hasInput()) return false;
    const slot = this.slots.claim(this.pull(), this.meter.received);
    if (!this.unordered) this.slots.line(slot);
    if (this.#newest !== undefined && !this.#isFirstOfKey(slot, this.#newest)) return true;
    // Pulling ran the user's code, which may have asked for a pause.
    if (this.gate?.requested) this.#runnable.push(slot);
    else this.#start(slot);
    return true;
  }

  protected abandon(reason: unknown): void {
    this.#runnable.drain();
    this.#newest?.clear();
    for (const slot of this.slots.dissolve()) {
      slot.follower = undefined;
      if (slot.context !== undefined) Context.abort(slot.context, reason);
      else this.#discard(slot, slot.done ? slot.output : slot.item);
    }
  }

  /** The user's function is done with this slot. */
  protected finish(slot: Slot, output: unknown): void {
    this.#runningSlots--;
    this.rest(slot);
    if (this.halted) return this.#finishHalted(slot, output);
    if (this.#newest !== undefined) this.#passKeyOn(slot, this.#newest);
    const context = slot.context as Context;
    slot.done = true;
    slot.output = output;
    slot.item = slot.context = undefined;
    // The type first, since V8 calls out of line to compare values of unknown types.
    if (typeof output === 'symbol' && output === NONE) {
      this.#spend(slot);
    } else {
      slot.offers = true;
      if (this.unordered) this.slots.line(slot);
    }
    Context.release(context);
  }

  protected work(slot: Slot, gate: PauseGate | undefined): void {
    slot.resting = false;
    if (gate !== undefined) (slot.gate = gate).enter();
    this.meter.begin();
  }

  protected rest(slot: Slot): void {
    if (slot.resting) return this.meter.tick();
    slot.resting = true;
    this.meter.end();
    slot.gate?.leave();
    slot.gate = undefined;
  }

  #start(slot: Slot): void {
    const { call } = this.plan;
    const context = (slot.context = new Context(this.run.signal));
    this.#runningSlots++;
    this.work(slot, this.gate);
    let result: unknown;
    try {
      result = adopt(
        this.#callWithPolicy === undefined
          ? call(slot.item, faceOf(context))
          : this.#callWithPolicy(slot.item, context),
      );
    } catch (error) {
      return this.threw(slot, error);
    }
    if (result instanceof Promise) result.then(slot.onResult, slot.onError);
    else this.returned(slot, result);
  }

  /** A call under a policy, or a read of `flatMap`, has left the pause token by the time its failure is known. */
  #asWork(slot: Slot, handle: () => unknown): unknown {
    const { gate } = this.run;
    if (gate === undefined || this.halted || slot.gate !== undefined) return adopt(handle());
    // A new context, since a timeout has aborted the call's own.
    Context.release(slot.context as Context);
    return adopt(throttled({ pause: gate }, (slot.context = new Context()), () => handle()));
  }

  #fail(slot: Slot, error: unknown): void {
    if (this.halted) this.run.suppress(error);
    else this.run.fail(error);
    this.finish(slot, NONE);
  }

  #isFirstOfKey(slot: Slot, newest: Map<unknown, Slot>): boolean {
    let key: unknown;
    try {
      key = this.plan.key?.call(undefined, slot.item);
    } catch (error) {
      this.run.fail(error);
    }
    if (this.halted) return false;
    slot.key = key;
    const previous = newest.get(key);
    newest.set(key, slot);
    if (previous !== undefined) previous.follower = slot;
    return previous === undefined;
  }

  #passKeyOn(slot: Slot, newest: Map<unknown, Slot>): void {
    if (slot.follower === undefined) newest.delete(slot.key);
    else this.#runnable.push(slot.follower);
    slot.key = slot.follower = undefined;
  }

  #unstarted(slot: Slot): void {
    this.drop(slot.item);
    this.finish(slot, NONE);
  }

  /** The slot has nothing to hand on. In an ordered line it keeps its place, or a slow head would not bound the stage. */
  #spend(slot: Slot): void {
    if (this.unordered) this.slots.release(slot);
    else this.#trim();
  }

  /** Frees the slots at the head of the line that have nothing to hand on. */
  #trim(): void {
    const { slots } = this;
    while (slots.first?.offers === false && slots.first.done) slots.release(slots.shift());
  }

  #finishHalted(slot: Slot, output: unknown): void {
    this.#discard(slot, output);
    this.run.cleanedUp(undefined);
  }

  #discard(slot: Slot, item: unknown): void {
    slot.item = slot.context = slot.key = undefined;
    this.slots.release(slot);
    if (item !== NONE) this.drop(item);
  }
}
