// A cache in front of a database, with a stale write and without.
import { KeyedLimiter } from 'millrace';

export interface Database {
  get(key: string): Promise<number | undefined>;
  set(key: string, value: number): Promise<unknown>;
}

export class Cache {
  readonly #known = new Map<string, number | undefined>();
  readonly #database: Database;

  constructor(database: Database) {
    this.#database = database;
  }

  async get(key: string): Promise<number | undefined> {
    if (this.#known.has(key)) return this.#known.get(key);
    const value = await this.#database.get(key);
    // The bug: a `set` may have finished while this value was on its way.
    this.#known.set(key, value);
    return value;
  }

  async set(key: string, value: number): Promise<void> {
    await this.#database.set(key, value);
    this.#known.delete(key);
  }
}

/** The same, with one call at a time for each key. */
export class LockedCache extends Cache {
  readonly #keys = new KeyedLimiter<string>();

  override get(key: string): Promise<number | undefined> {
    return this.#keys.run(key, () => super.get(key));
  }

  override set(key: string, value: number): Promise<void> {
    return this.#keys.run(key, () => super.set(key, value));
  }
}
