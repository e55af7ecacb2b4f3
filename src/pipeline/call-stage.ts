// The stage behind map, filter and tap, and under flatMap and the ends. Invariants:
// - Each item has one slot from when it is pulled until it is handed on, and there are at most 2 × concurrency.
// - A slot stays RUNNING until the user's function has really returned, halted or not.
// - Of the slots with one key, only the oldest is RUNNING or runnable. The others hang off it by `follower`.
import { Context } from '../core/context.js';
import { echoes } from '../core/failure.js';
import { List, nodesOf } from '../core/list.js';
import { Ring } from '../core/ring.js';
import { adopt } from '../core/thenable.js';
import type { PauseGate } from '../sync/pause-gate.js';
import { throttled } from '../sync/throttle.js';
import { type CallPolicy, UNSTARTED, withPolicy } from './policy.js';
import { NONE, type Place, Stage } from './stage.js';

export interface CallPlan {
  readonly call: (item: unknown, context: Context) => unknown;
  /** What to hand on, given the call's result. `NONE` for nothing. */
  readonly output: (result: unknown, item: unknown) => unknown;
  readonly concurrency: number;
  readonly ordered: boolean;
  readonly key: ((item: unknown) => unknown) | undefined;
  readonly onError: ((error: unknown, item: unknown) => unknown) | undefined;
  readonly policy: CallPolicy | undefined;
}

const FREE = 0;
const WAITING = 1;
const RUNNING = 2;
const DONE = 3;

/** Slots are reused, so that a call costs no closure. */
export class Slot {
  previous: Slot | undefined;
  next: Slot | undefined;
  state: typeof FREE | typeof WAITING | typeof RUNNING | typeof DONE = FREE;
  sequence = 0;
  item: unknown;
  output: unknown = NONE;
  context: Context | undefined;
  key: unknown;
  follower: Slot | undefined;
  /** Whether the user's code is at work on it, and the pause token that counts that, if any. */
  working = false;
  gate: PauseGate | undefined;
  readonly onResult: (result: unknown) => void;
  readonly onError: (error: unknown) => void;

  constructor(stage: CallStage) {
    this.onResult = (result) => {
      stage.returned(this, result);
      stage.wake();
    };
    this.onError = (error) => {
      stage.threw(this, error);
      stage.wake();
    };
  }
}

export class CallStage extends Stage {
  protected readonly plan: CallPlan;
  /** What counts each call as work. A call under a policy counts each of its attempts itself. */
  protected gate: PauseGate | undefined;
  readonly #call: CallPlan['call'];
  #runningSlots = 0;
  /** In order of arrival when `ordered`, and otherwise the finished slots in order of finishing. */
  protected readonly line = new List<Slot>();
  readonly #slots: Slot[] = [];
  readonly #free: Slot[] = [];
  readonly #runnable = new Ring<Slot>();
  /** The newest slot of each key that has one. */
  readonly #newest: Map<unknown, Slot> | undefined;

  constructor(place: Place, plan: CallPlan) {
    super(place);
    this.plan = plan;
    this.concurrency = plan.concurrency;
    this.gate = plan.policy === undefined ? place.run.gate : undefined;
    this.#call = plan.policy === undefined ? plan.call : withPolicy(plan.call, plan.policy, this);
    this.#newest = plan.key && new Map();
  }

  get held(): number {
    return this.#slots.length - this.#free.length;
  }

  override get busy(): boolean {
    return this.#runningSlots > 0;
  }

  returned(slot: Slot, result: unknown): void {
    if (result === UNSTARTED) this.drop(slot.item);
    this.finish(slot, result === UNSTARTED ? NONE : this.plan.output(result, slot.item));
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
    return this.line.first !== undefined && this.line.first.output !== NONE;
  }

  protected shift(): unknown {
    const slot = this.line.first as Slot;
    this.line.remove(slot);
    const { output } = slot;
    this.#release(slot);
    this.#trim();
    return output;
  }

  protected override hasRoom(): boolean {
    return (
      this.#runningSlots < this.concurrency && (this.#runnable.size > 0 || this.held < 2 * this.concurrency)
    );
  }

  protected advance(): boolean {
    if (this.#runnable.size > 0) {
      this.#start(this.#runnable.shift());
      return true;
    }
    const item = this.pull();
    if (item === NONE) return false;

    const slot = this.#free.pop() ?? this.#newSlot();
    slot.state = WAITING;
    slot.sequence = this.meter.received;
    slot.item = item;
    if (this.plan.ordered) this.line.push(slot);
    if (this.#newest !== undefined && !this.#isFirstOfKey(slot, this.#newest)) return true;
    // Pulling ran the user's code, which may have asked for a pause.
    if (this.gate?.requested) this.#runnable.push(slot);
    else this.#start(slot);
    return true;
  }

  protected abandon(reason: unknown): void {
    for (const slot of nodesOf(this.line)) this.line.remove(slot);
    this.#runnable.drain();
    this.#newest?.clear();
    const taken = this.#slots.filter((slot) => slot.state !== FREE).sort((a, b) => a.sequence - b.sequence);
    for (const slot of taken) {
      slot.follower = undefined;
      if (slot.state === RUNNING) Context.abort(slot.context as Context, reason);
      else this.#discard(slot, slot.state === DONE ? slot.output : slot.item);
    }
  }

  /** The user's function is done with this slot. */
  protected finish(slot: Slot, output: unknown): void {
    this.#runningSlots--;
    this.rest(slot);
    if (this.halted) {
      this.#discard(slot, output);
      return this.run.cleanedUp(undefined);
    }

    if (slot.follower !== undefined) this.#runnable.push(slot.follower);
    else this.#newest?.delete(slot.key);
    slot.state = DONE;
    slot.output = output;
    slot.item = slot.context = slot.key = slot.follower = undefined;
    if (this.plan.ordered) this.#trim();
    else if (output === NONE) this.#release(slot);
    else this.line.push(slot);
  }

  protected work(slot: Slot, gate: PauseGate | undefined): void {
    slot.working = true;
    slot.gate = gate;
    gate?.enter();
    this.meter.begin();
  }

  protected rest(slot: Slot): void {
    if (!slot.working) return;
    slot.working = false;
    this.meter.end();
    slot.gate?.leave();
  }

  #start(slot: Slot): void {
    slot.state = RUNNING;
    slot.context = new Context();
    this.#runningSlots++;
    this.work(slot, this.gate);
    const call = this.#call;
    let result: unknown;
    try {
      result = adopt(call(slot.item, slot.context));
    } catch (error) {
      return this.threw(slot, error);
    }
    if (result instanceof Promise) result.then(slot.onResult, slot.onError);
    else this.returned(slot, result);
  }

  /** A call under a policy, or a read of `flatMap`, has left the pause token by the time its failure is known. */
  #asWork(slot: Slot, handle: () => unknown): unknown {
    const { gate } = this.run;
    if (gate === undefined || this.halted || (slot.working && slot.gate !== undefined))
      return adopt(handle());
    // A new context, since a timeout has aborted the call's own.
    return throttled({ window: undefined, gate }, (slot.context = new Context()), handle);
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

  /** Frees the slots at the head of the line that have nothing to hand on. */
  #trim(): void {
    for (let slot = this.line.first; slot?.state === DONE && slot.output === NONE; slot = this.line.first) {
      this.line.remove(slot);
      this.#release(slot);
    }
  }

  #newSlot(): Slot {
    const slot = new Slot(this);
    this.#slots.push(slot);
    return slot;
  }

  #release(slot: Slot): void {
    slot.state = FREE;
    slot.output = NONE;
    this.#free.push(slot);
  }

  #discard(slot: Slot, item: unknown): void {
    slot.item = slot.context = slot.key = undefined;
    this.#release(slot);
    if (item !== NONE) this.drop(item);
  }
}
