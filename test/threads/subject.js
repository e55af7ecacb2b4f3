// The object that the tests of threads call. A gate is shared memory, through which a test can block a thread
// and see that it is blocked.
import { writeSync } from 'node:fs';
import { threadId } from 'node:worker_threads';
import { controlOf, sleep, supervise, TimeoutError } from 'millrace';
import { transfer } from 'millrace/threads';

export const [REACHED, OPEN] = [0, 1];

export function reach(gate) {
  Atomics.add(gate, REACHED, 1);
  Atomics.notify(gate, REACHED);
}

const aborted = (signal) => sleep(Infinity, { signal });

class List extends Array {
  toJSON() {
    return 'a list';
  }
}

export class Subject {
  log = [];
  #context;
  #options;
  #kept;

  constructor(context, options = {}) {
    this.#context = context;
    this.#options = options;
  }

  echo(value) {
    return value;
  }

  note(value) {
    this.log.push(value);
    return threadId;
  }

  async noteLater(value) {
    await sleep(0);
    return this.note(value);
  }

  takeNotes() {
    return this.log.splice(0);
  }

  notes() {
    return this.log;
  }

  /**
   * Returns at once when there is no gate. One method is thus quick or slow, so the caller cannot predict
   * which.
   */
  block(gate) {
    if (gate === undefined) return threadId;
    reach(gate);
    Atomics.wait(gate, OPEN, 0);
    return threadId;
  }

  async wait(gate) {
    reach(gate);
    await Atomics.waitAsync(gate, OPEN, 0).value;
  }

  async untilAborted(gate) {
    const { signal } = this.#context.call;
    reach(gate);
    await aborted(signal).finally(() => this.log.push(signal.reason.message));
  }

  keepSignal() {
    this.#kept = this.#context.call.signal;
  }

  keptSignalAborts() {
    return aborted(this.#kept).catch((error) => error.message);
  }

  count(counts, index) {
    Atomics.add(counts, index, 1);
  }

  bump(box) {
    return ++box.inner.count;
  }

  fill(bytes) {
    this.#kept = bytes.fill(7);
    return transfer(bytes, [bytes.buffer]);
  }

  keptLength() {
    return this.#kept.length;
  }

  make(kind) {
    if (kind === 'deep') return Array.from({ length: 6000 }).reduce((inner) => ({ inner }), {});
    if (kind === 'list with toJSON') return List.of(1);
    return { function: () => {}, generator: (function* () {})() }[kind];
  }

  raise(value) {
    throw value;
  }

  fail() {
    const cause = Object.assign(new TimeoutError('too slow'), { host: 'db', retry() {} });
    throw Object.assign(new RangeError('out of stock', { cause }), { code: 'E_STOCK' });
  }

  failWithSubclass(kind) {
    class ValidationError extends TypeError {
      name = 'ValidationError';
    }
    class BatchError extends AggregateError {
      name = 'BatchError';
    }
    const part = Object.assign(new RangeError('part'), { code: 'E_PART' });
    if (kind === 'suppressed') throw new globalThis.SuppressedError(part, new Error('first'));
    throw kind === 'aggregate' ? new BatchError([part]) : new ValidationError('bad');
  }

  printLines(count) {
    for (let line = 0; line < count; line++) console.log(line);
  }

  die(how) {
    if (how === 'exits') process.exit(3);
    if (how === 'loops') for (;;);
    if (how === 'outgrows its heap') for (;;) this.log.push(new Array(100_000).fill(0));
    if (how === 'throws outside a call') setImmediate(() => this.raise(new Error('stray')));
    if (how === 'leaves a rejection unhandled') void Promise.reject(new Error('stray'));
    if (how === 'has a child give up') {
      const child = this.#context.own(supervise(() => new Subject(), { maxRestarts: 0 }));
      child.raise(new Error('stray')).catch(() => {});
    }
    return aborted(this.#context.signal);
  }

  tick(fails) {
    const { after, self } = this.#context;
    after(1, () => (fails ? this.raise(new Error('tick')) : controlOf(self).tell.note('tick')));
  }

  /** Throws, and leaves its own tells in the mailbox. */
  failWithMail() {
    const { tell } = controlOf(this.#context.self);
    void tell.untilAborted(new Int32Array(new SharedArrayBuffer(8)));
    void tell.note('left');
    throw new Error('fatal');
  }

  /** Makes a child crash the object, and never returns. */
  crashAndHang() {
    this.die('has a child give up').catch(() => {});
    return new Promise(() => {});
  }

  blockInTimer(gate) {
    this.#context.after(0, () => this.block(gate));
  }

  printLater(text) {
    void controlOf(this.#context.self).tell.print(text);
  }

  async print(text) {
    // A process that did not wait for this call would exit during this delay.
    await sleep(100);
    writeSync(1, `${text}\n`);
  }

  stopSelf() {
    void controlOf(this.#context.self).stop();
  }

  heap() {
    globalThis.gc();
    return process.memoryUsage().heapUsed;
  }

  [Symbol.dispose]() {
    const { disposed, disposal, says } = this.#options;
    if (disposed) reach(disposed);
    if (disposal) throw new Error(disposal);
    for (const line of says ?? []) console.log(line);
  }
}
