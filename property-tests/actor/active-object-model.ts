// The model of an ActiveObject: an array of messages, and the one message that is being handled.
import { Call, type Clock, type Work } from '../support/call-model.js';

export interface Message {
  readonly operation: 'ask' | 'tell';
  readonly work: Work;
}

export class ActiveObjectModel {
  state: 'running' | 'draining' | 'aborting' | 'stopped' = 'running';
  /** Every message that has yet to start. The first `room` are in the mailbox, and the rest wait for it. */
  queue: Message[] = [];
  running: Work | undefined;
  dropped = 0;
  failed = 0;
  readonly started: Work[] = [];
  readonly reported: unknown[] = [];
  readonly completion = new Call();
  readonly #stops = [this.completion];
  readonly #capacity: number;
  readonly #clock: Clock;

  constructor(capacity: number, clock: Clock) {
    this.#capacity = capacity;
    this.#clock = clock;
  }

  /** An idle worker takes one message even with no capacity. */
  get room() {
    return this.running ? this.#capacity : Math.max(this.#capacity, 1);
  }

  post(message: Message) {
    const { call } = message.work;
    if (!call.mayStart()) return;
    if (this.state !== 'running') return call.reject('StoppedError');
    // An ask waits for its turn, and a tell only for room.
    const waits =
      message.operation === 'ask' ? this.running || this.queue.length > 0 : this.queue.length >= this.room;
    if (!waits || call.mayWait()) this.queue.push(message);
    this.update();
  }

  stop(call: Call, mode: 'drain' | 'abort' | undefined, gracePeriod: number | undefined) {
    if (this.state === 'stopped') return call.resolve();
    this.#stops.push(call);
    if (this.state === 'running') this.state = 'draining';
    if (mode === 'abort') this.#abort();
    this.#clock.after(
      gracePeriod,
      () => this.state === 'draining',
      () => this.#abort(),
    );
  }

  /** Forgets the callers that have left, and accepts the tells that now fit. */
  update() {
    this.queue = this.queue.filter(({ work }) => work.call.outcome.status !== 'rejected');
    for (const { operation, work } of this.queue.slice(0, this.room))
      if (operation === 'tell') work.call.resolve();
  }

  /** The worker loop finishes and starts messages only after the current tick. */
  endTick() {
    for (;;) {
      if (this.running?.ending.status === 'pending') return;
      if (this.running) this.#finish(this.running);
      this.running = undefined;
      this.update();
      this.running = this.queue.shift()?.work;
      if (!this.running) break;
      this.started.push(this.running);
      this.update();
    }
    if (this.state === 'running') return;
    this.state = 'stopped';
    for (const call of this.#stops) call.resolve();
  }

  #finish({ call, ending }: Work) {
    if (ending.status === 'rejected') this.failed++;
    if (call.pending) return call.settle(ending);
    if (ending.status !== 'rejected') return;
    // A handler that only rethrows the reason for its abort has not failed.
    if (call.abortedWith === undefined || ending.error !== call.abortedWith) this.reported.push(ending.error);
  }

  #abort() {
    if (this.state !== 'draining') return;
    this.state = 'aborting';
    if (this.running) this.running.call.abortedWith ??= 'StoppedError';
    for (const { work } of this.queue.splice(0)) {
      if (work.call.pending) work.call.reject('StoppedError');
      else {
        this.dropped++;
        this.reported.push('StoppedError');
      }
    }
  }
}
