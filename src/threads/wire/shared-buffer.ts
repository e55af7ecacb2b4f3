// Memory that a worker thread shares with the caller's side. A thread that is busy reads no messages, so batching calls
// would change what users see. Two things go through this buffer to prevent that:
// - The right to start a call. A call that has been sent is on offer until one side claims it. The thread claims a call
//   to run it, and the caller's side claims a call to take it back.
// - Small results. Each is written as soon as its call ends, so it does not wait for the rest of its batch.
// Results form a ring with one record for each slot. A call keeps its slot until its record has been read, so the ring
// never overflows.
import { SmallValues } from './small-values.js';

/** The most calls that one thread can have. A call's id is its slot plus a multiple of this number. */
export const SLOTS = 512;
const RECORD_BYTES = 512;
/** A record starts with the id of its call and its kind, which is `POSTED` or `VALUE`. */
const HEAD_BYTES = 8;
const RECORDS_AT = SLOTS * 4 + 128;
const WRITTEN = SLOTS;
/**
 * The index of the flag behind `isBusyWithOwnWork`. It is in a different cache line from the words that change with
 * every call.
 */
const BUSY_WITH_OWN_WORK = SLOTS + 24;

const [POSTED, VALUE] = [0, 1];

export class SharedBuffer {
  readonly buffer: SharedArrayBuffer;
  readonly #words: Int32Array;
  readonly #values: SmallValues;
  /** The number of records that this side has written (in the thread) or read (on the caller's side). */
  #count = 0;

  /** Returns undefined where there is no shared memory, as on a page that is not cross-origin isolated. */
  static create(): SharedBuffer | undefined {
    return typeof SharedArrayBuffer === 'function'
      ? new SharedBuffer(new SharedArrayBuffer(RECORDS_AT + SLOTS * RECORD_BYTES))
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

  /**
   * Whether the thread is running the object's own work, such as a timer. This is only a hint, and may be out of date.
   */
  get isBusyWithOwnWork(): boolean {
    return this.#words[BUSY_WITH_OWN_WORK] === 1;
  }

  set isBusyWithOwnWork(isBusyWithOwnWork: boolean) {
    Atomics.store(this.#words, BUSY_WITH_OWN_WORK, isBusyWithOwnWork ? 1 : 0);
  }

  /** Claims a call that is on offer. Returns false if the other side claimed the call first. */
  claim(id: number): boolean {
    return Atomics.compareExchange(this.#words, id % SLOTS, id, 0) === id;
  }

  /** Writes a result. Returns false if `value` is too large or not plain, and so has to be posted as a message. */
  write(id: number, value: unknown): boolean {
    const at = this.#recordOffset();
    return (
      this.#values.write(value, (at + HEAD_BYTES) / 2, (at + RECORD_BYTES) / 2) &&
      this.#publish(at, id, VALUE)
    );
  }

  /** Writes a placeholder for a reply that is posted as a message, so that no later result is read before that reply. */
  writePlaceholder(id: number): void {
    this.#publish(this.#recordOffset(), id, POSTED);
  }

  /** Passes each unread result to `onMessage`, and stops at the first placeholder. */
  read(onMessage: (id: number, value: unknown) => void): void {
    const words = this.#words;
    for (const written = Atomics.load(words, WRITTEN); this.#count !== written;) {
      const at = this.#recordOffset();
      if (words[at / 4 + 1] === POSTED) return;
      this.advance();
      onMessage(words[at / 4] as number, this.#values.read((at + HEAD_BYTES) / 2));
    }
  }

  /** If `read` has stopped at a placeholder, this is the id of the placeholder's call. */
  get placeholderId(): number | undefined {
    const at = this.#recordOffset() / 4;
    const waits = this.#count !== Atomics.load(this.#words, WRITTEN) && this.#words[at + 1] === POSTED;
    return waits ? this.#words[at] : undefined;
  }

  /** Moves on by one record. The caller's side calls this when the reply for a placeholder has arrived. */
  advance(): void {
    this.#count = (this.#count + 1) | 0;
  }

  #recordOffset(): number {
    return RECORDS_AT + (this.#count & (SLOTS - 1)) * RECORD_BYTES;
  }

  #publish(at: number, id: number, kind: number): true {
    this.#words[at / 4] = id;
    this.#words[at / 4 + 1] = kind;
    this.advance();
    Atomics.store(this.#words, WRITTEN, this.#count);
    return true;
  }
}
