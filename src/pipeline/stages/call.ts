// The stage behind map, filter and tap, and under flatMap, expand and the ends. Invariants:
// - Each item that has to wait, for its call or for the next stage, has one slot. There are at most `window`.
// - A slot stays running until the user's function has really returned, halted or not.
// - In an ordered stage a slot with nothing to hand on keeps its place, or a slow head would not bound the stage.
import { Context, faceOf, ownSignal } from '../../core/context.js';
import { echoes } from '../../core/failure.js';
import { Ring } from '../../core/ring.js';
import { adopt } from '../../core/thenable.js';
import { throttled } from '../../limit/throttle.js';
import type { PauseGate } from '../../sync/pause-gate.js';
import type { Receiver } from '../engine/port.js';
import { type Holder, type Place, Stage } from '../engine/stage.js';
import { CallTrail, type Exit, type Trail } from '../engine/trail.js';
import { type CallPlan, NONE, type StageContext } from './options.js';
import { PerKeyQueue } from './per-key.js';
import { PolicyCall, UNSTARTED } from './policy.js';
import { SerialQueue, SlotQueue } from './queues.js';
import type { Slot } from './slot.js';
import { Slots } from './slots.js';

export class CallStage extends Stage implements Receiver {
  readonly plan: CallPlan;
  protected readonly slots = new Slots();
  /** In an unordered stage, those that offer an output, in the order in which they got it. */
  protected readonly offering = new Ring<Slot>();
  protected readonly queue: SlotQueue;
  protected seated = 0;
  protected arrivals = 0;
  /** How many calls have returned. */
  protected returns = 0;
  /** What counts each call as work. A call under a policy counts each of its attempts itself. */
  readonly #gate: PauseGate | undefined;

  /** `plain` is false for a stage that does more with a result than to hand it on. */
  constructor(place: Place, plan: CallPlan, plain = true) {
    super(place);
    this.plan = plan;
    this.concurrency = plan.concurrency;
    this.#gate = plan.policy === undefined ? this.run.gate : undefined;
    if (plan.bare && this.#gate === undefined && plain) this.input.receiver = this;
    if (plan.perKey !== undefined) this.queue = new PerKeyQueue(plan.perKey, () => this.wakeSoon());
    else this.queue = plan.key === undefined ? new SlotQueue() : new SerialQueue();
  }

  step(): void {
    const { input } = this;
    const handed = this.#handOn();
    // One that takes its items as they come has no queue, and only has to ask for more.
    if (input.receiver === undefined || input.full || input.ended) this.#goOn(handed);
    else input.want(this.seated < this.concurrency && this.slots.size < this.plan.window);
  }

  /** The short way, for a call that needs nothing but its item. One that returns at once needs no slot either. */
  receive(item: unknown, trail: Trail | undefined): void {
    const { meter, output } = this;
    const { call, output: outputOf } = this.plan;
    let result: unknown;
    meter.begin();
    try {
      result = adopt((call as (item: unknown) => unknown)(item));
    } catch (error) {
      return this.#threwAtOnce(item, trail, error);
    }
    if (result instanceof Promise) return this.#await(this.#seatLate(item, trail), result);
    if (this.slots.size > 0 || this.over || !output.accepts())
      return this.#returnedAtOnce(item, trail, result);
    meter.end();
    this.returns++;
    if (outputOf !== undefined) result = outputOf(result, item);
    if (isNone(result)) trail?.finish();
    else output.hand(result, trail);
  }

  override blocked(): boolean {
    return this.#head() !== undefined;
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
    this.rest(slot);
    this.unseat(slot);
    this.wakeSoon();
    await backoff;
    Context.throwIfAborted(slot.context as Context);
    await queue.readmit(slot, ownSignal(slot.context as Context));
    if (slot.ticket?.refusal !== undefined) throw slot.ticket.refusal.error;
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

  /** Does one piece of work, if it can. */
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

  protected claim(from: Holder): Slot {
    const { trail } = from;
    const slot = this.#slotFor(from.take(), trail);
    slot.state = 'queued';
    slot.index = this.arrivals++;
    return slot;
  }

  protected enqueue(slot: Slot): void {
    const { key, onError } = this.plan;
    try {
      if (key !== undefined) slot.ticket = { key: key(slot.item), refusal: undefined, seat: undefined };
    } catch (error) {
      if (onError === undefined || this.over) return this.run.fail(error);
      slot.ticket = { key: undefined, refusal: { error }, seat: undefined };
    }
    if (!this.over) this.queue.add(slot);
  }

  protected start(slot: Slot): void {
    this.seated++;
    slot.seated = true;
    this.work(slot, this.#gate);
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
    const trail = this.vacate(slot);
    this.returns++;
    if (isNone(item)) trail?.finish();
    else if (this.exit !== undefined) this.drop(item, trail, this.exit);
    else return this.offer(slot, item, trail);
    this.retire(slot);
  }

  protected threw(slot: Slot, error: unknown): void {
    const { exit } = this;
    if (exit !== undefined && echoes(error, exit.reason)) return this.lose(slot, exit);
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
    this.rest(slot);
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
      while (slots.size > 0 && isSpent(slots.first)) slots.release(slots.first);
    } else if (isSpent(slot)) {
      slots.release(slot);
    }
  }

  /** For a halted slot, which has been through `interrupt`. */
  protected lose(slot: Slot, exit: Exit): void {
    this.vacate(slot)?.leave(exit);
    this.retire(slot);
  }

  protected work(slot: Slot, gate: PauseGate | undefined): void {
    slot.working = true;
    if (gate !== undefined) (slot.gate = gate).enter();
    this.meter.begin();
  }

  protected rest(slot: Slot): void {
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
    for (const slot of this.slots.taken()) {
      const { state, offers, item, trail, output, outputTrail } = slot;
      slot.offers = false;
      slot.output = slot.outputTrail = undefined;
      if (state !== 'running') this.slots.release(slot);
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
    if (worked) this.#handOn();
    if (this.over) return;
    const queued = this.queue.ready;
    if ((handed || worked) && (queued || input.full || this.hasWork())) return this.schedule();
    if (queued) this.queue.stall();
    input.want(!queued && this.hasRoom());
    if (input.drained && this.held() === 0) this.finish(input.failure);
  }

  #head(): Slot | undefined {
    if (!this.plan.ordered) return this.offering.size > 0 ? this.offering.at(0) : undefined;
    const { first } = this.slots;
    return first.offers ? first : undefined;
  }

  #handOn(): boolean {
    const { output } = this;
    const slot = this.#head();
    if (slot === undefined || !output.accepts()) return false;
    if (!this.plan.ordered) this.offering.shift();
    const { output: item, outputTrail } = slot;
    slot.offers = false;
    slot.output = slot.outputTrail = undefined;
    this.handed(slot);
    if (output.receiver !== undefined && this.run.mayWork()) output.hand(item, outputTrail);
    else output.put(item, outputTrail);
    if (this.#head() !== undefined && output.accepts()) this.schedule();
    return true;
  }

  #slotFor(item: unknown, trail: Trail | undefined): Slot {
    const slot = this.slots.claim();
    slot.item = item;
    slot.trail = trail;
    return slot;
  }

  #threwAtOnce(item: unknown, trail: Trail | undefined, error: unknown): void {
    this.threw(this.#seatLate(item, trail), error);
    this.schedule();
  }

  #returnedAtOnce(item: unknown, trail: Trail | undefined, result: unknown): void {
    this.returned(this.#seatLate(item, trail), result);
    this.schedule();
  }

  /** Gives a slot to a call that `receive` has started. */
  #seatLate(item: unknown, trail: Trail | undefined): Slot {
    const slot = this.#slotFor(item, trail);
    slot.state = 'running';
    slot.seated = slot.working = true;
    this.seated++;
    this.busy++;
    if (this.exit !== undefined) this.interrupt(slot, this.exit);
    else if (!this.hasRoom()) this.input.want(false);
    return slot;
  }

  #callWithContext(slot: Slot): unknown {
    if (slot.ticket?.refusal !== undefined) throw slot.ticket.refusal.error;
    const { call, policy } = this.plan;
    const context = (slot.context = new Context(this.run.signal));
    slot.trail = new CallTrail(slot.trail, context);
    if (policy !== undefined) return new PolicyCall(this, slot, policy).run();
    this.equip(slot, context);
    return call(slot.item, faceOf(context) as Context & StageContext);
  }

  #await(slot: Slot, result: Promise<unknown>): void {
    if (slot.onResult === undefined) this.#listen(slot);
    void result.then(slot.onResult, slot.onRejection);
  }

  #listen(slot: Slot): void {
    slot.onResult = (result) => {
      this.returned(slot, result);
      // Behind a slower stage, which is the usual case, there is nothing to do.
      if (
        this.input.receiver === undefined ||
        this.slots.size < this.plan.window ||
        this.over ||
        this.output.accepts()
      )
        this.wake();
    };
    slot.onRejection = (error) => (this.threw(slot, error), this.wake());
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
    else if (!echoes(error, this.exit.reason)) this.run.suppress(error);
    this.lose(slot, this.exit as Exit);
  }

  #unstarted(slot: Slot): void {
    this.reportDrop(slot.item);
    this.lose(slot, this.exit as Exit);
  }
}

function isSpent(slot: Slot): boolean {
  return !slot.offers && slot.state === 'done';
}

// The type first, since V8 calls out of line to compare values of unknown types.
function isNone(output: unknown): boolean {
  return typeof output === 'symbol' && output === NONE;
}
