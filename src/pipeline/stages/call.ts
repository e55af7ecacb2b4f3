// The stage behind map, filter and tap, and under flatMap, expand and the ends: it starts the calls, and deals with
// what they give or throw. A slot stays running until the user's function has really returned, halted or not.
import { wrongType } from '../../core/arguments.js';
import { Context, userContextOf, internalSignal } from '../../core/run/context.js';
import { type Failure, isCancellation, isStandardCancellation } from '../../core/failure.js';
import { adopt, isPromise } from '../../core/thenable.js';
import { throttled } from '../../limit/throttle.js';
import type { PauseState } from '../../sync/pause-state.js';
import type { Receiver } from '../engine/port.js';
import type { Place } from '../engine/stage.js';
import { CallTrail, type Exit, type Trail } from '../tracking/lineage.js';
import { type CallPlan, NONE, type StageContext } from './options.js';
import { PerKeyQueue } from './per-key.js';
import { PolicyCall, UNSTARTED } from './policy.js';
import { SlotStage } from './slot-stage.js';
import { Slot } from './slot.js';

export class CallStage extends SlotStage implements Receiver {
  /** Whether a call's time can stand still, as a generator's does at a `yield`. */
  readonly suspends: boolean = false;
  readonly label = `the stage "${this.name}"`;
  /** How many calls have returned. */
  protected returns = 0;
  /** What counts each call as work. A call under a policy counts each of its attempts itself. */
  readonly #gate: PauseState | undefined;
  /** Whether an output has to lead back to its call's signal. */
  readonly #trails: boolean;

  /** `plain` is false for a stage that does more with a result than to hand it on. */
  constructor(place: Place, plan: CallPlan, plain = true) {
    super(place, plan);
    this.#gate = plan.policy === undefined ? this.run.gate : undefined;
    this.#trails = !(plan.blind && plain);
    if (plan.bare && this.#gate === undefined && plain) this.input.receiver = this;
  }

  /** The short way, for a call that needs nothing but its item. One that returns at once needs no slot either. */
  receive(item: unknown, trail: Trail | undefined): void {
    const { meter, output, slots } = this;
    const { call, output: outputOf } = this.plan;
    let result: unknown;
    let failure: Failure | undefined;
    meter.begin();
    try {
      result = adopt((call as (item: unknown) => unknown)(item));
    } catch (error) {
      failure = { error };
    }
    const pending = result instanceof Promise;
    if (!pending && failure === undefined && slots.size === 0 && !this.over && output.accepts()) {
      meter.end();
      this.returns++;
      if (outputOf !== undefined) result = outputOf(result, item);
      return isNone(result) ? trail?.finish() : output.hand(result, trail);
    }
    const slot = new Slot(item, trail, 'running');
    slots.push(slot);
    slot.seated = slot.working = true;
    this.seated++;
    this.busy++;
    if (this.exit !== undefined) this.interrupt(slot, this.exit);
    if (!this.hasRoom()) this.input.want(false);
    if (pending) return this.#await(slot, result as Promise<unknown>);
    if (failure === undefined) this.returned(slot, result);
    else this.threw(slot, failure.error);
    this.schedule();
  }

  /** Gives the context of a call, or of one attempt, what the user's function finds on it. */
  equip(slot: Slot, context: Context): void {
    (context as Context & { index: number }).index = slot.index;
  }

  /** What an attempt under a policy gives, or waits for, once its function has given `result`. */
  complete(_call: PolicyCall, result: unknown): unknown {
    return result;
  }

  /** Between attempts, a slot under `perKey` gives up its key and its part of the concurrency, and waits for both again. */
  async sitOut(slot: Slot, backoff: Promise<void>): Promise<void> {
    const { queue } = this;
    if (!(queue instanceof PerKeyQueue)) return backoff;
    this.endWork(slot);
    this.unseat(slot);
    this.wakeSoon();
    await backoff;
    Context.throwIfAborted(slot.context as Context);
    await queue.readmit(slot, internalSignal(slot.context as Context));
    if (slot.ticket?.refusal !== undefined) throw slot.ticket.refusal.error;
  }

  protected advance(): boolean {
    const queued = this.queue.ready;
    if (!(queued || this.input.full) || !this.hasSeat() || !this.run.mayWork()) return false;
    const slot = queued ? this.queue.next() : undefined;
    if (slot !== undefined) this.start(slot);
    else if (!this.input.full) return false;
    else if (this.input.receiver !== undefined) this.input.unload(this);
    else if (this.plan.key === undefined) this.start(this.claim(this.input));
    else this.enqueue(this.claim(this.input));
    return true;
  }

  protected enqueue(slot: Slot): void {
    const { key, perKey, onError } = this.plan;
    try {
      if (key !== undefined) slot.ticket = { key: key(slot.item), refusal: undefined, seat: undefined };
      if (perKey !== undefined && isPromise(slot.ticket?.key))
        throw wrongType('the result of key', 'a key', slot.ticket.key);
    } catch (error) {
      if (onError === undefined || this.over) return this.run.fail(error);
      slot.ticket = { key: undefined, refusal: { error }, seat: undefined };
    }
    if (!this.over) this.queue.add(slot);
  }

  protected start(slot: Slot): void {
    this.seated++;
    slot.seated = true;
    this.beginWork(slot, this.#gate);
    // A further attempt, which `sitOut` sets going.
    if (slot.state === 'running') return;
    slot.state = 'running';
    this.busy++;
    const { call, bare } = this.plan;
    let result: unknown;
    try {
      result = adopt(bare ? (call as (item: unknown) => unknown)(slot.item) : this.#callWithContext(slot));
    } catch (error) {
      return this.threw(slot, error);
    }
    if (result instanceof Promise) this.#await(slot, result);
    else this.returned(slot, result);
  }

  protected returned(slot: Slot, result: unknown): void {
    const { policy, output } = this.plan;
    if (policy !== undefined && result === UNSTARTED) return this.#unstarted(slot);
    const item = output === undefined ? result : output(result, slot.item);
    Context.addResult(slot.context, result);
    const trail = this.vacate(slot);
    this.returns++;
    // After an exit nobody asks `retryOnResult`, so the result may be a poor one.
    if (isNone(item) && this.exit !== undefined && policy?.retry?.retryOnResult) trail?.leave(this.exit);
    else if (isNone(item)) trail?.finish();
    else if (this.exit !== undefined) this.drop(item, trail, this.exit);
    else return this.offer(slot, item, trail);
    this.retire(slot);
  }

  protected threw(slot: Slot, error: unknown): void {
    const { exit } = this;
    if (exit !== undefined && isCancellation(error, exit.reason)) return this.lose(slot, exit);
    this.meter.failed++;
    const { onError } = this.plan;
    if (onError === undefined) return this.#fail(slot, error);
    const taken = (): void => {
      // After an exit, the failure may be the abort's doing.
      if (exit !== undefined) return this.lose(slot, exit);
      this.vacate(slot)?.skip(error);
      this.retire(slot);
    };
    let handling: unknown;
    try {
      handling = this.#asWork(slot, () => onError(error, slot.item));
    } catch (thrown) {
      return this.#fail(slot, thrown);
    }
    if (!(handling instanceof Promise)) return taken();
    // It may use the limiter itself. Until here the key was held, so that a `pauseFor` comes before the next start.
    if (this.plan.perKey !== undefined) this.queue.left(slot);
    // The slot stays taken, so an async `onError` is bounded and awaited as the call was.
    void handling.then(taken, (thrown: unknown) => this.#fail(slot, thrown)).then(() => this.wake());
  }

  #callWithContext(slot: Slot): unknown {
    if (slot.ticket?.refusal !== undefined) throw slot.ticket.refusal.error;
    const { call, policy } = this.plan;
    const context = (slot.context = new Context(this.run.signal));
    const earlier = slot.trail;
    if (this.#trails) slot.trail = new CallTrail(earlier, context);
    if (policy !== undefined) return new PolicyCall(this, slot, policy, earlier).run();
    this.equip(slot, context);
    return call(slot.item, userContextOf(context) as Context & StageContext);
  }

  #await(slot: Slot, result: Promise<unknown>): void {
    const onResult = (value: unknown): void => {
      this.returned(slot, value);
      // Behind a slower stage, which is the usual case, there is nothing to do.
      if (
        this.input.receiver === undefined ||
        this.slots.size < this.plan.window ||
        this.over ||
        this.output.accepts()
      )
        this.wake();
    };
    void result.then(onResult, (error: unknown) => (this.threw(slot, error), this.wake()));
  }

  /** A call under a policy, or a read of `flatMap`, has left the pause token by the time its failure is known. */
  #asWork(slot: Slot, handle: () => unknown): unknown {
    const { gate } = this.run;
    if (gate === undefined || this.over || slot.gate !== undefined) return adopt(handle());
    // A new context, since a timeout has aborted the call's own.
    return throttled({ pause: gate }, (slot.context = new Context()), () => handle());
  }

  #fail(slot: Slot, error: unknown): void {
    if (this.exit === undefined) this.run.fail(error);
    else if (!isStandardCancellation(error, this.exit.reason)) this.run.suppress(error);
    this.lose(slot, this.exit as Exit);
  }

  #unstarted(slot: Slot): void {
    this.reportDrop(slot.item);
    this.lose(slot, this.exit as Exit);
  }
}

// The type first, since V8 calls out of line to compare values of unknown types.
function isNone(output: unknown): boolean {
  return typeof output === 'symbol' && output === NONE;
}
