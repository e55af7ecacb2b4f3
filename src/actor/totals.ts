// The sums of a map's actors. Reading them looks only at the actors that have changed since the last reading.
import { List } from '../core/list.js';
import type { ActorStats } from './options.js';

type Counts = Pick<ActorStats, 'running' | 'queued' | 'waiting'>;

const NONE: Counts = { running: 0, queued: 0, waiting: 0 };

/** One actor's part of the sums. */
export class Share {
  previous: Share | undefined;
  next: Share | undefined;
  changed = false;
  counted = NONE;
  readonly actor: { stats(): Counts };

  constructor(actor: Share['actor']) {
    this.actor = actor;
  }
}

export class Totals {
  readonly #sums = { ...NONE };
  readonly #changed = new List<Share>();

  touch(share: Share): void {
    if (!share.changed) this.#changed.push(share);
    share.changed = true;
  }

  remove(share: Share): void {
    this.#count(share, NONE);
  }

  read(): Readonly<Counts> {
    for (let share; (share = this.#changed.first);) this.#count(share, share.actor.stats());
    return this.#sums;
  }

  #count(share: Share, counts: Counts): void {
    for (const name of ['running', 'queued', 'waiting'] as const)
      this.#sums[name] += counts[name] - share.counted[name];
    if (share.changed) this.#changed.remove(share);
    share.changed = false;
    share.counted = counts;
  }
}
