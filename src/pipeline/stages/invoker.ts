// Calls the user's function for the slots of one stage. It applies `concurrency`, `key` and `onError`, gives each call
// its context, and leaves the other options to a `PolicyCall`. What a result means is the stage's business.
//
// Invariants:
// - The stage is busy from a slot's `start` until its `finish`, so the run waits for the user's function.
// - Every slot that starts is finished once: by the stage after `callReturned`, or here after a failure.
import { wrongType } from '../../core/arguments.js';
import { type Failure, ignore, isCancellation, isStandardCancellation } from '../../core/failure.js';
import { tagOf } from '../../core/inspect.js';
import { Context, internalSignal, userContextOf } from '../../core/run/context.js';
import { adopt, isPromise, toPromise } from '../../core/thenable.js';
import { throttled } from '../../limit/throttle.js';
import { CallLink } from '../tracking/call-link.js';
import type { Exit, Lineage } from '../tracking/lineage.js';
import type { CallPlan, StageContext } from './options.js';
import { PerKeyQueue } from './per-key.js';
import { INTERRUPTED_WHILE_WAITING, PolicyCall, type PolicyHost } from './policy-call.js';
import type { ReorderBuffer } from './reorder-buffer.js';
import type { ResultCallbacks, Slot } from './slot.js';
import { SerialQueue, StartQueue } from './start-queue.js';

/** The stage for which an invoker makes calls. */
export interface InvokerHost extends PolicyHost {
  /** The user's function has returned `result`. The stage must `finish` the slot, now or later. */
  callReturned(slot: Slot, result: unknown): void;
  /** The call will have no result, so the stage should discard whatever it has kept for the slot. */
  callFailed(slot: Slot): void;
  /** Whether a step could do nothing until the next stage takes an output. That will bring a step of its own. */
  waitsOnlyForNextStage(): boolean;
}

export class Invoker {
  /** Where slots wait for their key. A stage with no `key` starts each slot as it arrives. */
  readonly queue: StartQueue;
  /** How much of the stage's `concurrency` is in use. */
  permitsInUse = 0;
  readonly #stage: InvokerHost;
  readonly #plan: CallPlan;
  readonly #buffer: ReorderBuffer;

  constructor(stage: InvokerHost, plan: CallPlan, buffer: ReorderBuffer) {
    this.#stage = stage;
    this.#plan = plan;
    this.#buffer = buffer;
    if (plan.perKey !== undefined) this.queue = new PerKeyQueue(plan.perKey, () => stage.wakeSoon());
    else this.queue = plan.key === undefined ? new StartQueue() : new SerialQueue();
  }

  /** Asks the user's `key` function for the slot's key, and queues the slot under that key. */
  enqueue(slot: Slot): void {
    const stage = this.#stage;
    const { key: keyOf, onError } = this.#plan;
    try {
      const key = keyOf?.(slot.item);
      if (isPromise(key) && !this.#acceptsPromiseAsKey()) {
        toPromise(key).catch(ignore);
        throw wrongType('the result of key', 'a key', key);
      }
      slot.keyed = { key, failure: undefined, permit: undefined };
    } catch (error) {
      if (onError === undefined || stage.over) {
        stage.meter.failed++;
        return stage.run.fail(error);
      }
      slot.keyed = { key: undefined, failure: { error }, permit: undefined };
    }
    if (!stage.over) this.queue.add(slot);
  }

  /** Takes a permit, and calls the user's function. If the call ends at once, its outcome is handled in here. */
  start(slot: Slot): void {
    const stage = this.#stage;
    this.permitsInUse++;
    slot.holdsPermit = true;
    // Under a policy, each attempt tells the pause about its own work.
    this.beginWork(slot, this.#plan.policy === undefined);
    // A slot that is running already has come back from a backoff, and needed only its permit. `waitToRetry` resumes it.
    if (slot.state === 'running') return;
    slot.state = 'running';
    stage.busy++;
    let result: unknown;
    try {
      result = adopt(this.#call(slot));
    } catch (error) {
      return this.threw(slot, error);
    }
    if (result instanceof Promise) this.#await(slot, result);
    else stage.callReturned(slot, result);
  }

  /**
   * `start` for a call that the stage has made itself, and has counted in its meter. The call has returned `result`,
   * which may be a promise, or has thrown `failure`. The slot's lineage already has a link for the call.
   */
  takeOver(slot: Slot, context: Context, result: unknown, failure: Failure | undefined): void {
    const stage = this.#stage;
    this.permitsInUse++;
    stage.busy++;
    slot.state = 'running';
    slot.holdsPermit = true;
    slot.isWorking = true;
    slot.context = context;
    if (stage.exit !== undefined) this.interrupt(slot, stage.exit);
    if (failure !== undefined) this.threw(slot, failure.error);
    else if (result instanceof Promise) this.#await(slot, result);
    else stage.callReturned(slot, result);
  }

  /** The user's code is done with the slot. Returns the slot's hold on its lineage, which the caller takes over. */
  finish(slot: Slot): Lineage | undefined {
    const { lineage } = slot;
    this.#stage.busy--;
    this.endWork(slot);
    this.releasePermit(slot);
    slot.state = 'done';
    slot.item = undefined;
    slot.lineage = undefined;
    slot.context = undefined;
    slot.keyed = undefined;
    return lineage;
  }

  /** Finishes a slot of a halted stage, and reports its item as unfinished. The slot has been interrupted already. */
  giveUp(slot: Slot, exit: Exit): void {
    this.finish(slot)?.markUnfinished(exit);
    this.#buffer.retire(slot);
  }

  /** Handles the failure of a slot's call: either `onError` skips the item, or the run fails. */
  threw(slot: Slot, error: unknown): void {
    const stage = this.#stage;
    stage.callFailed(slot);
    const { exit } = stage;
    if (error === INTERRUPTED_WHILE_WAITING) {
      stage.reportDrop(slot.item);
      return this.giveUp(slot, exit as Exit);
    }
    if (exit !== undefined && isCancellation(error, exit.reason)) return this.giveUp(slot, exit);
    stage.meter.failed++;
    const { onError } = this.#plan;
    if (onError === undefined) this.#failRun(slot, error);
    else this.#skip(slot, error, () => onError(error, slot.item));
  }

  /** Aborts the slot's call, and the earlier calls for its item, whose results this call may be reading. */
  interrupt({ state, context, lineage }: Slot, { reason }: Exit): void {
    if (state !== 'running') return;
    if (context !== undefined) Context.abort(context, reason);
    lineage?.abort(reason);
  }

  releasePermit(slot: Slot): void {
    if (!slot.holdsPermit) return;
    slot.holdsPermit = false;
    this.permitsInUse--;
    if (slot.keyed !== undefined) this.queue.release(slot);
  }

  /** Counts the slot as busy in the statistics. With `holdsPause`, a pause also waits until `endWork`. */
  beginWork(slot: Slot, holdsPause: boolean): void {
    const { run, meter } = this.#stage;
    slot.isWorking = true;
    if (holdsPause && run.pause !== undefined) {
      slot.holdsPause = true;
      run.pause.enter();
    }
    meter.begin();
  }

  endWork(slot: Slot): void {
    const { run, meter } = this.#stage;
    if (!slot.isWorking) return meter.tick();
    slot.isWorking = false;
    meter.end();
    if (!slot.holdsPause) return;
    slot.holdsPause = false;
    run.pause?.leave();
  }

  /**
   * Keys are compared as a `Map` compares them, so a promise that several items share is a valid key. But an async
   * function returns a new promise for every item, so no item would ever wait for another. A limiter takes no promise.
   */
  #acceptsPromiseAsKey(): boolean {
    const { key, perKey } = this.#plan;
    return perKey === undefined && tagOf(key) !== 'AsyncFunction';
  }

  #call(slot: Slot): unknown {
    if (slot.keyed?.failure !== undefined) throw slot.keyed.failure.error;
    const { call, policy } = this.#plan;
    const context = new Context(this.#stage.run.signal);
    slot.context = context;
    slot.lineage = new CallLink(slot.lineage, context);
    if (policy !== undefined) return new PolicyCall(this.#stage, this, slot, call, policy).run();
    this.#stage.prepareContext(slot, context);
    return call(slot.item, userContextOf(context) as Context & StageContext);
  }

  #await(slot: Slot, result: Promise<unknown>): void {
    slot.callbacks ??= this.#callbacksFor(slot);
    void result.then(slot.callbacks.onFulfilled, slot.callbacks.onRejected);
  }

  #callbacksFor(slot: Slot): ResultCallbacks {
    const stage = this.#stage;
    return {
      onFulfilled: (value) => {
        stage.callReturned(slot, value);
        if (!stage.waitsOnlyForNextStage()) stage.wake();
      },
      onRejected: (error) => {
        this.threw(slot, error);
        stage.wake();
      },
    };
  }

  /** Under `perKey`, a slot releases its key and its permit during a backoff, and then waits for both again. */
  async waitToRetry(slot: Slot, backoff: Promise<void>): Promise<void> {
    const { queue } = this;
    if (!(queue instanceof PerKeyQueue)) return backoff;
    this.endWork(slot);
    this.releasePermit(slot);
    this.#stage.wakeSoon();
    await backoff;
    Context.throwIfAborted(slot.context as Context);
    await queue.readmit(slot, internalSignal(slot.context as Context));
    if (slot.keyed?.failure !== undefined) throw slot.keyed.failure.error;
  }

  /** Calls `onError`. The slot keeps its permit meanwhile, so an async handler is limited and awaited as the call was. */
  #skip(slot: Slot, error: unknown, callOnError: () => unknown): void {
    const { exit } = this.#stage;
    const handled = (): void => {
      // A call that failed after the stage was halted may have failed because of the abort, so its item is unfinished.
      if (exit !== undefined) return this.giveUp(slot, exit);
      this.finish(slot)?.markSkipped(error);
      this.#buffer.retire(slot);
    };
    let handling: unknown;
    try {
      handling = this.#runAsWork(slot, callOnError);
    } catch (thrown) {
      return this.#failRun(slot, thrown);
    }
    if (!(handling instanceof Promise)) return handled();
    // The handler may use the `perKey` limiter itself, so it must not keep the key. We held the key until now so that
    // a `pauseFor` at the start of the handler takes effect before the key's next call.
    if (this.#plan.perKey !== undefined) this.queue.release(slot);
    void handling
      .then(handled, (thrown: unknown) => this.#failRun(slot, thrown))
      .then(() => this.#stage.wake());
  }

  /**
   * A pause has to wait for `onError` too. But a call under a policy, or a read of `flatMap`, has stopped counting as
   * work by the time that its failure is known. The pause may have taken hold since, so the handler waits until the
   * pause ends.
   */
  #runAsWork(slot: Slot, handler: () => unknown): unknown {
    const { run, over } = this.#stage;
    if (run.pause === undefined || over || slot.holdsPause) return adopt(handler());
    // The wait needs a new context, because a timeout may have aborted the call's own.
    slot.context = new Context();
    return throttled({ pause: run.pause }, slot.context, () => handler());
  }

  #failRun(slot: Slot, error: unknown): void {
    const stage = this.#stage;
    if (stage.exit === undefined) stage.run.fail(error);
    else if (!isStandardCancellation(error, stage.exit.reason)) stage.run.failures.suppress(error);
    this.giveUp(slot, stage.exit as Exit);
  }
}
