// The sums of a map's actors. Reading them looks only at the actors that have changed since the last reading.
import { List } from '../core/collections/list.js';
import type { ActorStats } from './options.js';

type Counts = Pick<ActorStats, 'running' | 'queued' | 'waiting'>;

export const NONE: Counts = { running: 0, queued: 0, waiting: 0 };

/** An actor, as a part of the sums. */
export interface Share {
  previous: Share | undefined;
  next: Share | undefined;
  /** Whether it has changed since it was `counted`. */
  uncounted: boolean;
  counted: Counts;
  stats(): Counts;
}

export class Totals {
  /** What its actors have counted, those that are gone included. */
  readonly ever = { handled: 0, failed: 0, dropped: 0, restarts: 0 };
  readonly #sums = { ...NONE };
  readonly #changed = new List<Share>();

  touch(share: Share): void {
    if (!share.uncounted) this.#changed.push(share);
    share.uncounted = true;
  }

  remove(share: Share): void {
    this.#count(share, NONE);
  }

  read(): Readonly<Counts> {
    for (let share; (share = this.#changed.first);) this.#count(share, share.stats());
    return this.#sums;
  }

  #count(share: Share, counts: Counts): void {
    for (const name of ['running', 'queued', 'waiting'] as const)
      this.#sums[name] += counts[name] - share.counted[name];
    if (share.uncounted) this.#changed.remove(share);
    share.uncounted = false;
    // An idle actor keeps no snapshot.
    share.counted = counts.running + counts.queued + counts.waiting === 0 ? NONE : counts;
  }
}
