// The keys that a KeyedLimiter remembers. A key with no calls has to be forgotten, or the limiter would leak. But if
// we forgot a key whose past calls still count against its rate, or which is paused, its next call would start too
// early. So such a key is kept until its rate has recovered.
import { Heap } from '../../core/collections/heap.js';
import { Alarm } from '../../core/schedule/alarm.js';
import { now } from '../../core/schedule/now.js';
import type { Key } from './key.js';

export class KeyTable {
  /** Only this class changes the map. It may hold keys that are overdue, until `forgetRecovered` is called. */
  byValue = new Map<unknown, Key>();
  /** The keys that have no calls, and are kept only until their rates have recovered. */
  readonly #recovering = new Heap<Key>((a, b) => (a.forgetAt as number) < (b.forgetAt as number));
  /** This is a background alarm, so an idle limiter keeps no process alive. */
  readonly #alarm = new Alarm(() => this.forgetRecovered(), true);
  #isDisposed = false;
  #deletions = 0;

  /** `key` is in use, and must be remembered until `markIdle` is called. */
  markInUse(key: Key): void {
    if (!key.isRemembered) {
      key.isRemembered = true;
      this.byValue.set(key.value, key);
    } else if (key.place >= 0) {
      this.#recovering.remove(key);
      this.forgetRecovered();
    }
  }

  /** `key` has no waiting or running calls. It is forgotten now, or else when its rate has recovered. */
  markIdle(key: Key): void {
    // A late wake-up may come for a key that is already forgotten. By then, a new key may have the same value.
    if (!key.isRemembered) return;
    if (key.rate === undefined) return this.#forget(key);
    this.#recovering.remove(key);
    key.forgetAt = key.rate.limiter.recoveredAt;
    this.#recovering.push(key);
    this.forgetRecovered();
  }

  /** Forgets the keys whose time has come, and sets the alarm for the next. */
  forgetRecovered(): void {
    const time = this.#isDisposed ? Infinity : now();
    let key = this.#recovering.first;
    while (key !== undefined && (key.forgetAt as number) <= time) {
      this.#recovering.remove(key);
      this.#forget(key);
      key = this.#recovering.first;
    }
    this.#alarm.set(key?.forgetAt ?? Infinity);
  }

  /** No call will start any more, so from now on an idle key is forgotten at once. */
  dispose(): void {
    this.#isDisposed = true;
    this.forgetRecovered();
  }

  #forget(key: Key): void {
    key.isRemembered = false;
    this.byValue.delete(key.value);
    // When each call has a key of its own, V8 rebuilds the map's table every few deletions. Once the map is old, those
    // tables are allocated in the old generation, which makes a call nearly twice as slow. A copy of the map is young.
    if (++this.#deletions < 1000 + 8 * this.byValue.size) return;
    this.#deletions = 0;
    this.byValue = new Map(this.byValue);
  }
}
