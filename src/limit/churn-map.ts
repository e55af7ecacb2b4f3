const LEAST_DELETIONS = 1024;
/** So that copying adds little to each deletion, however many entries there are. */
const DELETIONS_PER_ENTRY = 8;

/**
 * A map whose keys come and go with each call. A `Map` rebuilds its table every few deletions, and once V8 has
 * promoted one table it makes all the later ones in the old generation, at seven times the cost. A copy is young again.
 */
export class ChurnMap<K, V> {
  #map = new Map<K, V>();
  #deletions = 0;

  get size(): number {
    return this.#map.size;
  }

  get(key: K): V | undefined {
    return this.#map.get(key);
  }

  set(key: K, value: V): void {
    this.#map.set(key, value);
  }

  delete(key: K): void {
    this.#map.delete(key);
    if (++this.#deletions < LEAST_DELETIONS + DELETIONS_PER_ENTRY * this.#map.size) return;
    this.#deletions = 0;
    this.#map = new Map(this.#map);
  }

  /** A copy, to go through while entries leave. */
  values(): V[] {
    return Array.from(this.#map.values());
  }
}
