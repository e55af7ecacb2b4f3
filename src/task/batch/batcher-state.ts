// The state behind a `Batcher`. A call puts its input in the queue, and a loop turns the oldest inputs into batches.
// A batch starts once it is due, a slot is free, and its rate has been granted.
//
// Invariants:
// - A batch has as many of the oldest items as its limits allow. It is put together only when a slot is free, so
//   inputs go on collecting while the function is busy.
// - A batch holds its slot until the function has returned, even after a `runTimeout`.
// - `#itemsByKey` has the newest item of each key, from its first call until it is dropped or its batch returns.
//   `forget` removes an item sooner, but only once its batch has started.
import { isError, plural, show, wrongType } from '../../core/arguments.js';
import { List, nodesOf } from '../../core/collections/list.js';
import { codedError } from '../../core/errors.js';
import { isInstance, tagOf } from '../../core/inspect.js';
import { checkRunOptions, type RunOptions, throwIfAborted } from '../../core/options.js';
import type { TaskContext } from '../../core/run/context.js';
import { Shutdown, type Stoppable, stoppedError } from '../../core/run/shutdown.js';
import { DrainLoop } from '../../core/schedule/drain-loop.js';
import { rejected } from '../../core/schedule/time-slice.js';
import { timedOut } from '../../core/wait/resource.js';
import type { WaitLimit } from '../../core/wait/wait-limit.js';
import { Waiter } from '../../core/wait/waiter.js';
import type { Weighing } from '../../core/weight.js';
import { AdmissionGate, FREE_PERMIT, type StartPermit } from '../../limit/admission-gate.js';
import type { Cost } from '../../limit/rate/cost.js';
import { type BatchTimer, newBatchTimer } from './batch-timer.js';
import { hasCallers, InputQueue, isLosingLastCaller, Item } from './input-queue.js';
import { SharedRun, type SharedRunSettings, type SharedWork } from './shared-run.js';

/** The options of a `Batcher`, checked and with their defaults filled in. */
export interface BatcherSettings extends Weighing, SharedRunSettings {
  readonly label: string;
  readonly fn: (inputs: unknown[], context: TaskContext) => unknown;
  readonly size: number;
  readonly maxWait: number;
  readonly concurrency: number;
  readonly capacity: number;
  readonly waitLimit: WaitLimit;
  /** Gives the cost of a batch. It is `undefined` if there is no `rateLimiter`. */
  readonly costOf: ((inputs: unknown[]) => Cost | undefined) | undefined;
  /** Whether `rateLimiter` is a function, so that the cost of a batch depends on its inputs. */
  readonly costVaries: boolean;
  readonly key: ((input: unknown) => unknown) | undefined;
}

/** The next batch, while it waits for its rate. */
interface PlannedBatch {
  /**
   * The items from which the cost was worked out. No other item may join the batch, since it would not be paid for.
   * A fixed cost depends on no item, so then this is empty, and items go on joining the batch until it starts.
   */
  readonly items: ReadonlySet<Item>;
  cost: Cost | undefined;
  /** True once one of `items` has been dropped, so that the cost has to be worked out again. */
  isOutdated: boolean;
}

/** A batch that has started. Its `groups` are its items. */
class Batch extends SharedRun<Item> {
  previous: Batch | undefined;
  next: Batch | undefined;
  /** The rate that the batch was granted. */
  permit = FREE_PERMIT;
}

export class BatcherState implements Stoppable {
  readonly label: string;
  readonly shutdown = new Shutdown(this);
  readonly settings: BatcherSettings;
  readonly queue = new InputQueue();
  /** The batches whose function has not returned. */
  readonly running = new List<Batch>();
  /** The most items in one batch. */
  readonly #maxSize: number;
  readonly #itemsByKey = new Map<unknown, Item>();
  readonly #loop = new DrainLoop(this, 'call', {
    step: () => this.#step(),
    stopped: () => this.#restIfEmpty(),
  });
  readonly #gate = new AdmissionGate(() => this.#loop.wake());
  readonly #timer: BatchTimer;
  #plan: PlannedBatch | undefined;

  constructor(settings: BatcherSettings) {
    this.label = settings.label;
    this.settings = settings;
    this.#maxSize = Math.min(settings.size, Math.max(1, settings.capacity));
    this.#timer = newBatchTimer(settings.maxWait, settings.creator, this.#runLoop);
  }

  call<O>(input: unknown, options: RunOptions | undefined): Promise<O> {
    let item: Item;
    try {
      checkRunOptions(options);
      this.#checkOpen(options);
      item = this.#itemFor(input, options);
    } catch (error) {
      return rejected(this, 'call', error);
    }
    const waiter = new Waiter(this, 'call', item).join(item.callers);
    (item.run ?? this.queue).callerJoined();
    const result = waiter.wait<O>(options);
    if (item.run === undefined) this.#startOrWait(waiter, options);
    return result;
  }

  forget(key: unknown): void {
    if (this.#itemsByKey.get(key)?.run !== undefined) this.#itemsByKey.delete(key);
  }

  describe(): string {
    const { heldUpBy } = this.#gate;
    const rate = heldUpBy === undefined ? '' : `, ${heldUpBy}`;
    return `${this.running.size}/${this.settings.concurrency} running, ${plural(this.queue.size, 'input')} waiting${rate}`;
  }

  spareCapacity(waiter: Waiter): number {
    // A `stop` needs every batch to return. A call is stuck for certain only if every slot is stuck. That also holds
    // for a call whose batch has started, because its batch is then one of those that are stuck.
    return waiter.operation === 'stop' ? 0 : this.settings.concurrency - 1;
  }

  withdrawn(waiter: Waiter, reason: unknown): void {
    if (waiter.operation === 'stop') return;
    const item = waiter.payload as Item;
    if (item.run !== undefined) return item.run.callerLeft(reason);
    this.queue.callerLeft();
    if (!hasCallers(item)) this.#drop(item);
    // The signal that cancelled this caller may be about to cancel others. So we look at the remaining items later,
    // and work out their cost only once. An empty queue can give up its timer and its rate straight away.
    if (this.queue.size > 0) this.#loop.wake();
    else this.#loop.run();
  }

  drain(): void {
    this.#loop.run();
  }

  abort(): void {
    this.#rejectQueued(this.queue.toArray(), () => stoppedError(this, 'call'));
    this.#loop.run();
    for (const batch of nodesOf(this.running)) batch.abort(stoppedError(this, 'call'));
  }

  #checkOpen(options: RunOptions | undefined): void {
    throwIfAborted(options?.signal);
    if (this.shutdown.phase !== 'running') throw stoppedError(this, 'call');
  }

  /** Returns an item that the call can share, or else adds a new item to the queue. */
  #itemFor(input: unknown, options: RunOptions | undefined): Item {
    const { key: keyOf, weigh } = this.settings;
    const key = keyOf === undefined ? input : keyOf(input);
    const weight = weigh === undefined ? 0 : weigh(input);
    // `key` and `weigh` are the user's code, which may have aborted the signal or stopped the batcher.
    this.#checkOpen(options);

    const shared = keyOf === undefined ? undefined : this.#itemsByKey.get(key);
    if (shared !== undefined && (shared.run === undefined || shared.run.isOpen)) {
      // `timeout` covers the whole call, so with 0 a call cannot wait for another caller's result.
      if (options?.timeout === 0) throw timedOut(this, 'call', 0);
      return shared;
    }
    const item = new Item(input, key, weight, this.#timer.nextDueAt());
    if (keyOf !== undefined) this.#itemsByKey.set(key, item);
    this.queue.push(item);
    return item;
  }

  /**
   * Whether a call has to wait depends on the batch that its own input helps to fill. So the call joins the queue
   * first, and then we start what we can. If the call is still in the queue and may not wait, we take it out again.
   */
  #startOrWait(waiter: Waiter<Item>, options: RunOptions | undefined): void {
    const { queue } = this;
    const { waitLimit, maxWait } = this.settings;
    const mayWait = waitLimit.allowsWaiting(queue.callerCount - 1, options);
    // Each step takes at least one item from the queue, so this many steps are enough to reach the caller's item.
    if (!mayWait) this.#loop.catchUp(queue.size);
    // Most calls only add to a batch that is still filling, and need no step. A step has to set the timer for the
    // oldest item, though. With a `maxWait` of 0, `nextDueAt` has done that already.
    const needsTimer = queue.size === 1 && maxWait > 0;
    if (!mayWait || needsTimer || this.#isFull()) this.#loop.run();
    if (!waiter.pending || waiter.payload.run !== undefined) return;

    const refusal = waitLimit.refusal(this, 'call', queue.callerCount - 1, options);
    if (refusal === undefined) waiter.limitPhase('waiting', options?.waitTimeout);
    else waiter.cancel(refusal, false);
  }

  /**
   * Whether the next batch has nothing to gain by waiting for more inputs. That includes the case where `maxWaiting`
   * lets no more callers wait. Otherwise, with `maxWaiting` below `size`, no batch could ever fill, and calls would be
   * refused while the function was idle.
   */
  #isFull(): boolean {
    const { size, weight, callerCount } = this.queue;
    const { maxWeight, waitLimit } = this.settings;
    return size >= this.#maxSize || weight >= maxWeight || !waitLimit.allowsWaiting(callerCount);
  }

  readonly #runLoop = (): void => this.#loop.run();

  /** Starts the next batch, or else arranges to hear when it can start. Returns false if the batch has to wait. */
  #step(): boolean {
    const { first } = this.queue;
    if (first === undefined) return false;
    const isDue = this.#isFull() || this.shutdown.phase !== 'running' || this.#timer.hasReached(first.dueAt);
    if (!isDue) this.#timer.set(first.dueAt);
    if (isDue && this.running.size < this.settings.concurrency) return this.#startIfRateAllows();
    this.#stopWaitingForRate();
    return false;
  }

  /** With an empty queue, the batcher holds no timer and no rate. A stop ends here, once the last batch has returned. */
  #restIfEmpty(): void {
    if (this.queue.size > 0) return;
    this.#stopWaitingForRate();
    this.#timer.clear();
    if (this.running.size === 0 && this.shutdown.phase !== 'running') this.shutdown.finish();
  }

  #stopWaitingForRate(): void {
    this.#plan = undefined;
    this.#gate.release();
  }

  /** The part of `#step` for a batch that is due and has a slot. */
  #startIfRateAllows(): boolean {
    if (this.#gate.isWaiting && !this.#plan?.isOutdated) return false;
    const items = this.#nextBatch();
    // An input whose caller has aborted must not run. That caller's cancellation is about to wake the loop again.
    if (items.some(isLosingLastCaller)) return false;

    const { costOf } = this.settings;
    if (costOf !== undefined) {
      try {
        const plan = this.#planFor(items, costOf);
        // The user's `rateLimiter` function has cancelled one of the calls, so we have to plan again.
        if (plan.isOutdated) return true;
        if (!this.#gate.ask(plan.cost)) return false;
      } catch (error) {
        this.#rejectQueued(items, () => error);
        this.#plan = undefined;
        return true;
      }
    }
    this.#plan = undefined;
    this.#start(items, this.#gate.takePermit());
    return true;
  }

  /** What is left of the planned batch, or else the oldest items. */
  #nextBatch(): Item[] {
    const planned = this.#plan && [...this.#plan.items].filter(hasCallers);
    if (planned !== undefined && planned.length > 0) return planned;
    return this.queue.peekBatch(this.#maxSize, this.settings.maxWeight);
  }

  /** Works out the cost of `items`, unless the current plan still holds. It throws what `rateLimiter` throws. */
  #planFor(items: readonly Item[], costOf: NonNullable<BatcherSettings['costOf']>): PlannedBatch {
    if (this.#plan !== undefined && !this.#plan.isOutdated) return this.#plan;
    const { costVaries, creator } = this.settings;
    // The plan is stored before the user's function runs, so that we notice if that function cancels a call.
    const plan: PlannedBatch = {
      items: new Set(costVaries ? items : []),
      cost: undefined,
      isOutdated: false,
    };
    this.#plan = plan;
    plan.cost = creator.runInAsyncScope(costOf, undefined, inputsOf(items));
    return plan;
  }

  #start(items: readonly Item[], permit: StartPermit): void {
    const batch = new Batch(this, this.settings, this.#work, items);
    batch.permit = permit;
    for (const item of items) {
      this.queue.remove(item);
      item.run = batch;
      for (let caller = item.callers.first; caller !== undefined; caller = caller.next) {
        // The caller's `waitTimeout` ends here. The limit on the running time belongs to the run, not to each caller.
        caller.limitPhase('running', undefined);
      }
    }
    this.running.push(batch);
    batch.start();
    permit.started();
  }

  readonly #work: SharedWork<Item> = {
    operation: 'call',
    invoke: (batch, context) => {
      const { fn } = this.settings;
      return fn(inputsOf(batch.groups), context);
    },
    deliver: (batch, results) => {
      if (isMap(results)) deliverByKey(this.label, batch, results);
      else deliverInOrder(batch, checkResults(this.label, results, batch.groups.length));
    },
    release: (batch: Batch) => {
      for (const item of batch.groups) this.#forgetKey(item);
      this.running.remove(batch);
      batch.permit.finished();
    },
    afterEnd: this.#runLoop,
  };

  /** Rejects the callers of items whose batch has not started. An item with no callers has been dropped already. */
  #rejectQueued(items: readonly Item[], errorFor: () => unknown): void {
    for (const item of items.filter(hasCallers)) {
      this.#drop(item);
      item.callers.failAll(errorFor);
    }
  }

  /** Takes an item that will never run out of the queue. */
  #drop(item: Item): void {
    this.queue.remove(item);
    this.#forgetKey(item);
    if (this.#plan?.items.has(item)) this.#plan.isOutdated = true;
  }

  /** After `forget`, or after a batch is abandoned, a newer item may take over a key. That item has to stay in the map. */
  #forgetKey(item: Item): void {
    if (this.settings.key === undefined) return;
    if (this.#itemsByKey.get(item.key) === item) this.#itemsByKey.delete(item.key);
  }
}

function inputsOf(items: readonly Item[]): unknown[] {
  return items.map((item) => item.input);
}

/** Checks that the batch function returned one result for each of its `count` inputs. */
function checkResults(label: string, results: unknown, count: number): readonly unknown[] {
  if (Array.isArray(results) && results.length === count) return results;
  const name = `the result of the function of ${label}`;
  if (!Array.isArray(results))
    throw wrongType(name, `a Map, or an array of ${plural(count, 'result')}`, results);
  throw new TypeError(
    `${name} must have one item for each input: ${count} went in, and ${results.length} came out`,
  );
}

/** `instanceof` alone would miss a `Map` of another realm, such as a test runner's sandbox. */
function isMap(value: unknown): value is ReadonlyMap<unknown, unknown> {
  return isInstance(value, Map) || tagOf(value) === 'Map';
}

function deliverInOrder(batch: SharedRun<Item>, results: readonly unknown[]): void {
  const items = batch.groups;
  for (let index = 0; index < items.length; index++) deliver(batch, items[index] as Item, results[index]);
}

function deliverByKey(label: string, batch: SharedRun<Item>, results: ReadonlyMap<unknown, unknown>): void {
  for (const item of batch.groups) {
    if (results.has(item.key)) {
      deliver(batch, item, results.get(item.key));
    } else if (hasCallers(item)) {
      // A function that was aborted may well return only some results. So an entry that nobody waits for is not missed.
      const message = `the function of ${label} returned a Map with no entry for ${show(item.key)}`;
      batch.reject(item, codedError('ERR_MISSING_RESULT', message));
    }
  }
}

/** Gives an item's callers their result. A result that is an `Error` rejects them. */
function deliver(batch: SharedRun<Item>, item: Item, result: unknown): void {
  if (typeof result === 'object' && isError(result)) batch.reject(item, result);
  else batch.resolve(item, result);
}
