// Memory that both sides see, which is how batching stays out of sight while a thread is busy and hears nothing:
// - A call that has been handed over is on offer until one side takes it: the thread to run it, or the caller's to take it back.
// - A small result is on the board as soon as its call ends, so it does not wait in a batch for the calls behind it.
// There is a record for each slot, and a call keeps its slot until its record has been read. So records never run out.
import { jsonOf } from './plain.js';

/** The most calls that one thread has. A call's id is its slot, plus a multiple of this. */
export const SLOTS = 512;
const RECORD_BYTES = 512;
const HEAD_BYTES = 16;
const MOST_CHARACTERS = (RECORD_BYTES - HEAD_BYTES) / 2;
const RECORDS_AT = SLOTS * 4 + 128;
const WRITTEN = SLOTS;
const LATEST_OFFER = SLOTS + 1;
/** In a cache line apart from the words that change with each call. */
const OCCUPIED = SLOTS + 24;

const [POSTED, NOTHING, NUMBER, TEXT, JSON_TEXT] = [0, 1, 2, 3, 4];

export class Board {
  readonly buffer: SharedArrayBuffer;
  readonly #words: Int32Array;
  readonly #numbers: Float64Array;
  readonly #characters: Uint16Array;
  /** The records that this side has written, or read. */
  #count = 0;

  /** A page that is not cross-origin isolated has no shared memory. */
  static create(): Board | undefined {
    return typeof SharedArrayBuffer === 'function'
      ? new Board(new SharedArrayBuffer(RECORDS_AT + SLOTS * RECORD_BYTES))
      : undefined;
  }

  constructor(buffer: SharedArrayBuffer) {
    this.buffer = buffer;
    this.#words = new Int32Array(buffer);
    this.#numbers = new Float64Array(buffer);
    this.#characters = new Uint16Array(buffer);
  }

  offer(id: number): void {
    Atomics.store(this.#words, id % SLOTS, id);
    this.#words[LATEST_OFFER] = id;
  }

  get latestOffer(): number {
    return Atomics.load(this.#words, LATEST_OFFER);
  }

  /** Whether the thread's turn is taken by work of its object's own, such as a timer. It is only a hint. */
  get occupied(): boolean {
    return this.#words[OCCUPIED] === 1;
  }

  set occupied(occupied: boolean) {
    Atomics.store(this.#words, OCCUPIED, occupied ? 1 : 0);
  }

  /** False if the other side has taken it. */
  take(id: number): boolean {
    return Atomics.compareExchange(this.#words, id % SLOTS, id, 0) === id;
  }

  /** False if `value` is too much for the board, and has to be posted. */
  write(id: number, value: unknown): boolean {
    const at = this.#place();
    if (value === undefined) return this.#publish(at, id, NOTHING);
    if (typeof value === 'number') {
      this.#numbers[at / 8 + 1] = value;
      return this.#publish(at, id, NUMBER);
    }
    const text = typeof value === 'string' ? value : jsonOf(value);
    if (text === undefined || text.length > MOST_CHARACTERS) return false;
    const [characters, start] = [this.#characters, (at + HEAD_BYTES) / 2];
    for (let index = 0; index < text.length; index++) characters[start + index] = text.charCodeAt(index);
    this.#numbers[at / 8 + 1] = text.length;
    return this.#publish(at, id, typeof value === 'string' ? TEXT : JSON_TEXT);
  }

  /** Keeps the place of a reply that is posted, so that none behind it is read first. */
  keepPlace(id: number): void {
    this.#publish(this.#place(), id, POSTED);
  }

  /** Gives `hear` each result, as far as the first that was posted. */
  read(hear: (id: number, value: unknown) => void): void {
    const words = this.#words;
    for (const written = Atomics.load(words, WRITTEN); this.#count !== written;) {
      const at = this.#place();
      const kind = words[at / 4 + 1] as number;
      if (kind === POSTED) return;
      this.passPlace();
      hear(words[at / 4] as number, this.#valueAt(at, kind));
    }
  }

  /** The id of the call at whose posted reply `read` has stopped, if it has. */
  get posted(): number | undefined {
    const at = this.#place() / 4;
    const waits = this.#count !== Atomics.load(this.#words, WRITTEN) && this.#words[at + 1] === POSTED;
    return waits ? this.#words[at] : undefined;
  }

  /** The reply at which `read` stopped has come. */
  passPlace(): void {
    this.#count = (this.#count + 1) | 0;
  }

  #place(): number {
    return RECORDS_AT + (this.#count & (SLOTS - 1)) * RECORD_BYTES;
  }

  #publish(at: number, id: number, kind: number): true {
    this.#words[at / 4] = id;
    this.#words[at / 4 + 1] = kind;
    this.passPlace();
    Atomics.store(this.#words, WRITTEN, this.#count);
    return true;
  }

  #valueAt(at: number, kind: number): unknown {
    const number = this.#numbers[at / 8 + 1] as number;
    if (kind === NOTHING) return undefined;
    if (kind === NUMBER) return number;
    const start = (at + HEAD_BYTES) / 2;
    const text = Reflect.apply(
      String.fromCharCode,
      undefined,
      this.#characters.subarray(start, start + number),
    ) as string;
    return kind === TEXT ? text : JSON.parse(text);
  }
}
