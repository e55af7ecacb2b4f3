// Everything that a worker thread tells the caller's side goes through here.
// Invariant: a result in the shared buffer is either announced at once, or was written within `QUIET_MS` of the last
// message. The caller's side polls the buffer shortly after each message, so no result waits behind a slow call.
import type { SharedBuffer } from '../wire/shared-buffer.js';
import { cloneError, pack } from '../wire/errors.js';
import type { FromThread, Pace, ReplyOutcome } from '../wire/messages.js';
import { type PortLike, post } from '../wire/ports.js';
import { checkAttached, hasTransfers, takeTransfers } from '../wire/transfer.js';
import { flushOutput, hasPendingOutput } from './output.js';

const QUIET_MS = 0.8;

/** Sends the thread's replies and status, and measures how long its calls take. */
export class ReplySender {
  readonly #port: PortLike;
  readonly #shared: SharedBuffer | undefined;
  #lastSentAt = -Infinity;
  #busySince = 0;
  #calls = 0;
  #hasSelfCalls = false;
  #isBusyWithOwnWork = false;
  #isFlushing = false;

  constructor(port: PortLike, shared: SharedBuffer | undefined) {
    this.#port = port;
    this.#shared = shared;
  }

  /** Called when calls arrive at an idle thread, so that the idle time is not counted in the pace. */
  startMeasuring(): void {
    this.#busySince = performance.now();
    this.#calls = 0;
  }

  /** Called when a serial call has ended. */
  countCall(): void {
    this.#calls++;
  }

  value(id: number, method: string, value: unknown, keepsSignal: boolean, endsBatch: boolean): void {
    // If the call has printed something, the caller's side must learn of that before it gets the result. A result in
    // the shared buffer could be read too early, so in that case we post the result as a message.
    if (this.#announceOutput() || keepsSignal || !this.#write(id, value))
      this.#post(id, method, 'value', value, keepsSignal);
    else if (endsBatch || performance.now() - this.#lastSentAt > QUIET_MS) this.notify();
  }

  failure(id: number, method: string, outcome: ReplyOutcome, error: unknown, keepsSignal: boolean): void {
    this.#announceOutput();
    this.#post(id, method, outcome, pack(error), keepsSignal);
  }

  notify(): void {
    this.send(this.#pace());
  }

  send(message: FromThread, transfers?: readonly object[]): void {
    post(this.#port, message, transfers);
  }

  /** The caller's side cannot count the object's calls on `self`, but has to keep the process alive for them. */
  setHasSelfCalls(pending: boolean): void {
    if (pending === this.#hasSelfCalls) return;
    this.#hasSelfCalls = pending;
    this.#announceOutput();
    this.send({ type: 'selfCalls', pending });
  }

  /** Shows a pool that a timer or a call on `self` is running here, so that the pool prefers another thread. */
  setBusyWithOwnWork(isBusy: boolean): void {
    if (isBusy === this.#isBusyWithOwnWork || this.#shared === undefined) return;
    this.#isBusyWithOwnWork = isBusy;
    this.#shared.isBusyWithOwnWork = isBusy;
  }

  /**
   * The process may exit as soon as the last call is answered, which would lose what the call printed. So we ask the
   * caller's side to stay alive until the output has arrived. Returns true if it has just sent that request.
   */
  #announceOutput(): boolean {
    if (this.#isFlushing || !hasPendingOutput()) return false;
    this.#isFlushing = true;
    this.send({ type: 'output', pending: true });
    void this.#flushOutput();
    return true;
  }

  async #flushOutput(): Promise<void> {
    while (hasPendingOutput()) await flushOutput();
    this.#isFlushing = false;
    this.send({ type: 'output', pending: false });
  }

  #write(id: number, value: unknown): boolean {
    try {
      return !hasTransfers([value]) && this.#shared?.write(id, value) === true;
    } catch {
      // A getter threw. It will throw again when the value is posted, and the error is handled there.
      return false;
    }
  }

  #post(id: number, method: string, outcome: ReplyOutcome, result: unknown, keepsSignal: boolean): void {
    const reply = { type: 'reply', pace: this.#pace(), id, outcome, result, keepsSignal } as const;
    this.#shared?.writePlaceholder(id);
    try {
      this.send(reply, checkAttached(takeTransfers([result])));
    } catch (error) {
      this.send({ ...reply, outcome: 'misuse', result: pack(cloneError(`the result of ${method}`, error)) });
    }
  }

  #pace(): Pace {
    const time = performance.now();
    this.#lastSentAt = time;
    if (this.#calls === 0) return NaN;
    const pace = (time - this.#busySince) / this.#calls;
    this.#busySince = time;
    this.#calls = 0;
    return pace;
  }
}
