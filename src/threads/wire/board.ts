// Memory that both sides see, which is how batching stays out of sight while a thread is busy and hears nothing:
// - A call that has been handed over is on offer until one side takes it: the thread to run it, or the caller's to take it back.
// - A small result is on the board as soon as its call ends, so it does not wait in a batch for the calls behind it.
// There is a record for each slot, and a call keeps its slot until its record has been read. So records never run out.
import { SmallValues } from './small-values.js';

/** The most calls that one thread has. A call's id is its slot, plus a multiple of this. */
export const SLOTS = 512;
const RECORD_BYTES = 512;
/** A record starts with its call's id and its kind. */
const HEAD_BYTES = 8;
const RECORDS_AT = SLOTS * 4 + 128;
const WRITTEN = SLOTS;
/** In a cache line apart from the words that change with each call. */
const OCCUPIED = SLOTS + 24;

const [POSTED, VALUE] = [0, 1];

export class Board {
  readonly buffer: SharedArrayBuffer;
  readonly #words: Int32Array;
  readonly #values: SmallValues;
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
    this.#values = new SmallValues(buffer);
  }

  offer(id: number): void {
    Atomics.store(this.#words, id % SLOTS, id);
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
    return (
      this.#values.write(value, (at + HEAD_BYTES) / 2, (at + RECORD_BYTES) / 2) &&
      this.#publish(at, id, VALUE)
    );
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
      if (words[at / 4 + 1] === POSTED) return;
      this.passPlace();
      hear(words[at / 4] as number, this.#values.read((at + HEAD_BYTES) / 2));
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
}
