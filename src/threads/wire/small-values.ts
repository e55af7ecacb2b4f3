// Writes small plain values to shared memory, and reads them back. That is quicker than a message or JSON.
// Invariant: a value is read back just as its structured clone would be. Any value for which that is in doubt is
// refused.
import { isBareArray, isBareObject } from './plain.js';

const [UNDEFINED, NULL, TRUE, FALSE, NUMBER, TEXT, ARRAY, OBJECT] = [0, 1, 2, 3, 4, 5, 6, 7];
/** The number of units that a tag and a number take up. Apart from a string, no single part of a value needs more. */
const MAX_PART_UNITS = 5;

/** All positions are counted in units of 16 bits. */
export class SmallValues {
  readonly #units: Uint16Array;
  readonly #view: DataView;
  /**
   * The objects in the value that is being written. This format cannot keep two references to one object, so it refuses
   * them.
   */
  readonly #seen: object[] = [];
  /** The strings of the last value that was read. The next value usually has the same keys, so we reuse those strings. */
  readonly #texts: string[] = [];
  #textCount = 0;
  #at = 0;
  #end = 0;

  constructor(buffer: SharedArrayBuffer) {
    this.#units = new Uint16Array(buffer);
    this.#view = new DataView(buffer);
  }

  /** Returns false if `value` is not plain, or does not fit before `end`. It throws if a getter of `value` throws. */
  write(value: unknown, start: number, end: number): boolean {
    this.#at = start;
    this.#end = end;
    try {
      return this.#put(value);
    } finally {
      while (this.#seen.length > 0) this.#seen.pop();
    }
  }

  read(start: number): unknown {
    this.#at = start;
    this.#textCount = 0;
    return this.#take();
  }

  #put(value: unknown): boolean {
    if (this.#at + MAX_PART_UNITS > this.#end) return false;
    if (typeof value === 'number') {
      this.#putUnit(NUMBER);
      this.#view.setFloat64(this.#at * 2, value, true);
      this.#at += 4;
      return true;
    }
    if (typeof value === 'string') return this.#putUnit(TEXT) && this.#putText(value);
    if (typeof value === 'boolean') return this.#putUnit(value ? TRUE : FALSE);
    if (value === undefined || value === null) return this.#putUnit(value === null ? NULL : UNDEFINED);
    if (typeof value !== 'object' || this.#seen.includes(value)) return false;
    this.#seen.push(value);
    if (Array.isArray(value)) return isBareArray(value, this.#end - this.#at) && this.#putArray(value);
    return isBareObject(value) && this.#putObject(value);
  }

  #putArray(array: readonly unknown[]): boolean {
    const { length } = array;
    this.#putUnit(ARRAY);
    this.#putUnit(length);
    for (let index = 0; index < length; index++) if (!this.#put(array[index])) return false;
    return true;
  }

  #putObject(object: Record<string, unknown>): boolean {
    const keys = Object.keys(object);
    this.#putUnit(OBJECT);
    this.#putUnit(keys.length);
    // The reader assigns each key. For an inherited key such as `__proto__`, that may not create a field, so we refuse
    // it.
    for (const key of keys)
      if (key in Object.prototype || !this.#putText(key) || !this.#put(object[key])) return false;
    return true;
  }

  #putText(text: string): boolean {
    if (this.#at + text.length >= this.#end) return false;
    this.#putUnit(text.length);
    const [units, at] = [this.#units, this.#at];
    for (let index = 0; index < text.length; index++) units[at + index] = text.charCodeAt(index);
    this.#at += text.length;
    return true;
  }

  #putUnit(unit: number): true {
    this.#units[this.#at++] = unit;
    return true;
  }

  #take(): unknown {
    const tag = this.#takeUnit();
    if (tag === NUMBER) {
      const number = this.#view.getFloat64(this.#at * 2, true);
      this.#at += 4;
      return number;
    }
    if (tag === TEXT) return this.#takeText();
    if (tag === OBJECT) {
      const object: Record<string, unknown> = {};
      for (let left = this.#takeUnit(); left > 0; left--) object[this.#takeText()] = this.#take();
      return object;
    }
    if (tag === ARRAY) {
      const array: unknown[] = [];
      for (let left = this.#takeUnit(); left > 0; left--) array.push(this.#take());
      return array;
    }
    return tag === UNDEFINED ? undefined : tag === NULL ? null : tag === TRUE;
  }

  #takeText(): string {
    const length = this.#takeUnit();
    const [units, at, place] = [this.#units, this.#at, this.#textCount++];
    this.#at += length;
    const last = this.#texts[place];
    let same = 0;
    if (last?.length === length) while (same < length && last.charCodeAt(same) === units[at + same]) same++;
    if (last?.length === same && same === length) return last;
    const text = Reflect.apply(String.fromCharCode, undefined, units.subarray(at, at + length)) as string;
    this.#texts[place] = text;
    return text;
  }

  #takeUnit(): number {
    return this.#units[this.#at++] as number;
  }
}
