// Follows the items of one tracked source, and calls `onSettled` and `onCheckpoint` for them.
//
// Invariants:
// - `onSettled` is called once for each item, from a microtask. The item stays in `entries` until that call has
//   returned.
// - The items that lie between two neighbours in `entries` are all finished. Only the last of them is remembered, as
//   the earlier neighbour's `lastFinished`. So one slow item does not make memory grow.
// - `barrier` is the index of the first item that is unfinished, or whose `onSettled` threw. No checkpoint reaches it.
// - Only one `onCheckpoint` runs at a time.
import { captureContext } from '../../core/platform/async-context.js';
import { afterYield, loopShouldYield, soon } from '../../core/schedule/time-slice.js';
import { List } from '../../core/collections/list.js';
import { Ring } from '../../core/collections/ring.js';
import type { Resource } from '../../core/wait/resource.js';
import { adopt } from '../../core/thenable.js';
import { type ItemResult, Lineage } from './lineage.js';

/**
 * The source waits when the callbacks are behind by the most items that have ever been in flight, or by this many if
 * that is more.
 */
const MIN_LAG = 16;

export const TRACK: Resource = { label: 'track' };

export interface Callbacks {
  readonly onSettled: ((item: unknown, result: ItemResult) => unknown) | undefined;
  readonly onCheckpoint: ((item: unknown, index: number) => unknown) | undefined;
}

interface CheckpointTrackerEvents {
  failed(error: unknown): void;
  /** The callbacks have made progress. */
  advanced(): void;
}

class TrackedItem extends Lineage {
  declare previous: TrackedItem | undefined;
  declare next: TrackedItem | undefined;
  declare readonly item: unknown;
  declare readonly index: number;
  declare lastFinished: TrackedItem | undefined;
  declare private readonly tracker: CheckpointTracker;

  constructor(tracker: CheckpointTracker, item: unknown, index: number, parent: Lineage | undefined) {
    super(parent);
    this.tracked = true;
    this.previous = undefined;
    this.next = undefined;
    this.item = item;
    this.index = index;
    this.lastFinished = undefined;
    this.tracker = tracker;
  }

  protected override ended(): void {
    this.tracker.settle(this);
  }
}

export class CheckpointTracker {
  readonly #callbacks: Callbacks;
  readonly #events: CheckpointTrackerEvents;
  readonly #caller = captureContext();
  readonly #entries = new List<TrackedItem>();
  /** The items whose `onSettled` has still to be called. */
  readonly #settled = new Ring<TrackedItem>();
  #count = 0;
  #inFlight = 0;
  #maxLag = MIN_LAG;
  #barrier = Infinity;
  /** The next checkpoint to report. `running` is the index of the checkpoint whose callback is running. */
  #due: TrackedItem | undefined;
  #running: number | undefined;
  #flushDue = false;

  constructor(callbacks: Callbacks, events: CheckpointTrackerEvents) {
    this.#callbacks = callbacks;
    this.#events = events;
  }

  /** Whether the source must wait for the callbacks. */
  get isLagging(): boolean {
    const leap = this.#running === undefined || this.#due === undefined ? 0 : this.#due.index - this.#running;
    return this.#entries.size - this.#inFlight + leap >= this.#maxLag;
  }

  /** Whether every item has settled, and every callback has returned. */
  get isIdle(): boolean {
    return this.#entries.size === 0 && this.#due === undefined && this.#running === undefined;
  }

  enter(item: unknown, parent: Lineage | undefined): Lineage {
    const entry = new TrackedItem(this, item, this.#count++, parent);
    this.#entries.push(entry);
    this.#inFlight++;
    if (this.#inFlight > this.#maxLag) this.#maxLag = this.#inFlight;
    return entry;
  }

  settle(entry: TrackedItem): void {
    this.#inFlight--;
    this.#settled.push(entry);
    this.#flushSoon();
  }

  #flushSoon(): void {
    if (this.#flushDue) return;
    this.#flushDue = true;
    soon(TRACK, '', this.#enterAndFlush);
  }

  readonly #enterAndFlush = (): void => this.#caller.runInAsyncScope(this.#flush, undefined);

  readonly #flush = (): void => {
    while (this.#settled.size > 0) {
      this.#report(this.#settled.shift());
      if (this.#settled.size > 0 && loopShouldYield(TRACK)) return afterYield(TRACK, '', this.#enterAndFlush);
    }
    this.#flushDue = false;
    if (this.#due !== undefined && this.#running === undefined) this.#checkpoint(this.#due);
    this.#events.advanced();
  };

  #report(entry: TrackedItem): void {
    const outcome = this.#call(this.#callbacks.onSettled, entry.item, entry.result);
    if (typeof outcome === 'boolean') this.#remove(entry, outcome);
    else this.#removeLater(entry, outcome);
  }

  // This is a method of its own, because a closure inside `report` would cost an allocation for every item.
  #removeLater(entry: TrackedItem, outcome: Promise<boolean>): void {
    void outcome.then((returned) => {
      this.#remove(entry, returned);
      this.#flushSoon();
    });
  }

  #remove(entry: TrackedItem, returned: boolean): void {
    const { previous, lastFinished = entry } = entry;
    this.#entries.remove(entry);
    entry.lastFinished = undefined;
    if (!returned || entry.result.status === 'unfinished')
      this.#barrier = Math.min(this.#barrier, entry.index);
    if (entry.index >= this.#barrier || this.#callbacks.onCheckpoint === undefined) return;
    if (previous === undefined) this.#due = lastFinished;
    else previous.lastFinished = lastFinished;
  }

  #checkpoint({ item, index }: TrackedItem): void {
    this.#due = undefined;
    this.#running = index;
    const outcome = this.#call(this.#callbacks.onCheckpoint, item, index);
    if (typeof outcome === 'boolean') this.#running = undefined;
    else
      void outcome.then(() => {
        this.#running = undefined;
        this.#flushSoon();
      });
  }

  /** Calls a callback, and tells whether it returned without throwing. */
  #call<A>(
    callback: ((item: unknown, argument: A) => unknown) | undefined,
    item: unknown,
    argument: A,
  ): boolean | Promise<boolean> {
    try {
      const result = adopt(callback?.(item, argument));
      return result instanceof Promise ? result.then(() => true, this.#threw) : true;
    } catch (error) {
      return this.#threw(error);
    }
  }

  readonly #threw = (error: unknown): false => {
    this.#events.failed(error);
    return false;
  };
}
