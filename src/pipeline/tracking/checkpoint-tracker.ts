// The account of one tracked source. Invariants:
// - Each entry gets `onSettled` once, from a stack of the tracker's own, and stays in `entries` until that has returned.
// - The items between one entry and the next are all finished. Only the last of them is remembered, as its `reach`.
// - No checkpoint is at or beyond `barrier`, and only one runs at a time.
import { captureContext } from '../../core/platform/async-context.js';
import { afterYield, loopShouldYield, soon } from '../../core/schedule/time-slice.js';
import { List } from '../../core/collections/list.js';
import { Ring } from '../../core/collections/ring.js';
import type { Resource } from '../../core/wait/resource.js';
import { adopt } from '../../core/thenable.js';
import { type ItemResult, Lineage } from './lineage.js';

/** The callbacks may lag by as many items as have been inside at once, and by at least this many. */
const LEAST_LAG = 16;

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

class Entry extends Lineage {
  previous: Entry | undefined = undefined;
  next: Entry | undefined = undefined;
  readonly item: unknown;
  readonly index: number;
  reach: Entry | undefined = undefined;
  readonly #tracker: CheckpointTracker;

  constructor(tracker: CheckpointTracker, item: unknown, index: number, parent: Lineage | undefined) {
    super(parent);
    this.tracked = true;
    this.#tracker = tracker;
    this.item = item;
    this.index = index;
  }

  protected override ended(): void {
    this.#tracker.settle(this);
  }
}

export class CheckpointTracker {
  readonly #callbacks: Callbacks;
  readonly #events: CheckpointTrackerEvents;
  readonly #caller = captureContext();
  readonly #entries = new List<Entry>();
  /** Those whose `onSettled` is still to be called. */
  readonly #settled = new Ring<Entry>();
  #count = 0;
  #inside = 0;
  #mostLag = LEAST_LAG;
  #barrier = Infinity;
  /** The checkpoint that is due, and the index of the one that is running. */
  #due: Entry | undefined;
  #running: number | undefined;
  #flushDue = false;

  constructor(callbacks: Callbacks, events: CheckpointTrackerEvents) {
    this.#callbacks = callbacks;
    this.#events = events;
  }

  /** Whether the source must wait for the callbacks. */
  get lagging(): boolean {
    const leap = this.#running === undefined || this.#due === undefined ? 0 : this.#due.index - this.#running;
    return this.#entries.size - this.#inside + leap >= this.#mostLag;
  }

  /** Whether every item has settled, and every callback has returned. */
  get balanced(): boolean {
    return this.#entries.size === 0 && this.#due === undefined && this.#running === undefined;
  }

  enter(item: unknown, parent: Lineage | undefined): Lineage {
    const entry = new Entry(this, item, this.#count++, parent);
    this.#entries.push(entry);
    if (++this.#inside > this.#mostLag) this.#mostLag = this.#inside;
    return entry;
  }

  settle(entry: Entry): void {
    this.#inside--;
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

  #report(entry: Entry): void {
    const outcome = this.#call(this.#callbacks.onSettled, entry.item, entry.result);
    if (typeof outcome === 'boolean') this.#strike(entry, outcome);
    else void outcome.then((returned) => (this.#strike(entry, returned), this.#flushSoon()));
  }

  #strike(entry: Entry, returned: boolean): void {
    const { previous, reach = entry } = entry;
    this.#entries.remove(entry);
    entry.reach = undefined;
    if (!returned || entry.result.status === 'unfinished')
      this.#barrier = Math.min(this.#barrier, entry.index);
    if (entry.index >= this.#barrier || this.#callbacks.onCheckpoint === undefined) return;
    if (previous === undefined) this.#due = reach;
    else previous.reach = reach;
  }

  #checkpoint({ item, index }: Entry): void {
    this.#due = undefined;
    this.#running = index;
    const outcome = this.#call(this.#callbacks.onCheckpoint, item, index);
    if (typeof outcome === 'boolean') this.#running = undefined;
    else void outcome.then(() => ((this.#running = undefined), this.#flushSoon()));
  }

  /** Whether the callback returned, and did not throw. */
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
