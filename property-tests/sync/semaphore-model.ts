// The model of a Semaphore: an array of the requests that wait, and an array of the requests that hold permits.
import type { Call, Clock, Work } from '../support/call-model.js';

/** A call of `acquire`, or a call of `run` if it has `work`. */
export interface Request {
  readonly call: Call;
  readonly weight: number;
  readonly waitTimeout?: number | undefined;
  readonly runTimeout?: number | undefined;
  readonly work?: Work;
}

export class SemaphoreModel {
  total: number;
  waiters: Request[] = [];
  holders: Request[] = [];
  refused = 0;
  readonly started: Work[] = [];
  readonly #maxWaiting: number;
  readonly #clock: Clock;
  #disposed = false;

  constructor(total: number, maxWaiting: number, clock: Clock) {
    this.total = total;
    this.#maxWaiting = maxWaiting;
    this.#clock = clock;
  }

  get held() {
    return this.holders.reduce((sum, { weight }) => sum + weight, 0);
  }

  request(request: Request) {
    const { call, weight, work } = request;
    if (weight > this.total) return call.reject('RangeError');
    if (!call.mayStart()) return;
    if (this.#disposed) return call.reject('StoppedError');
    if (!this.#hasRoomFor(weight)) return this.#waitOrRefuse(request);
    this.#grant(request);
    // A task that had no need to wait starts at once, unless that would overtake an earlier one.
    if (work && this.#unstarted()[0] === request) this.#start(request, work);
    else this.#limitWait(request);
  }

  /** Unlike a request that may not wait, this never counts as refused. */
  tryAcquire(request: Request) {
    const isGranted = !this.#disposed && this.#hasRoomFor(request.weight);
    if (isGranted) this.#grant(request);
    return isGranted;
  }

  release(request: Request) {
    this.holders = this.holders.filter((holder) => holder !== request);
    this.update();
  }

  resize(total: number) {
    this.total = total;
    for (const { call, weight } of this.waiters) if (weight > total) call.reject('RangeError');
    this.update();
  }

  dispose() {
    this.#disposed = true;
    for (const { call } of this.waiters.splice(0)) call.reject('StoppedError');
  }

  /** Forgets the waiters that have left, and serves the rest from the front. */
  update() {
    this.waiters = this.waiters.filter(({ call }) => call.pending);
    while (this.waiters[0] && this.held + this.waiters[0].weight <= this.total) {
      this.#grant(this.waiters.shift()!);
    }
  }

  /** What happens only once the tick is over: ended tasks are noticed, and granted ones start. */
  endTick() {
    for (const request of this.holders) {
      if (request.work && this.started.includes(request.work)) this.#finishIfEnded(request, request.work);
    }
    for (let request = this.#unstarted()[0]; request; request = this.#unstarted()[0]) {
      if (request.call.pending) this.#start(request, request.work!);
      else this.release(request);
    }
  }

  #hasRoomFor(weight: number) {
    return this.waiters.length === 0 && this.held + weight <= this.total;
  }

  #waitOrRefuse(request: Request) {
    const { call, waitTimeout } = request;
    if (this.waiters.length >= this.#maxWaiting) {
      this.refused++;
      return call.reject('OverflowError');
    }
    if (waitTimeout === 0) return call.reject('TimeoutError');
    if (!call.mayWait()) return;
    this.waiters.push(request);
    this.#limitWait(request);
  }

  /** The wait of a `run` lasts until its task starts, which may be later than the grant. */
  #limitWait({ call, waitTimeout, work }: Request) {
    const isWaiting = () => call.pending && !(work && this.started.includes(work));
    this.#clock.deadline(waitTimeout, isWaiting, () => this.#timeOut(call));
  }

  #timeOut(call: Call) {
    call.giveUp('TimeoutError');
    this.update();
  }

  #unstarted() {
    return this.holders.filter(({ work }) => work && !this.started.includes(work));
  }

  #grant(request: Request) {
    this.holders.push(request);
    if (!request.work) request.call.resolve('permit');
  }

  #start(request: Request, work: Work) {
    const { call, runTimeout } = request;
    this.started.push(work);
    this.#clock.deadline(
      runTimeout,
      () => call.pending,
      () => this.#timeOut(call),
    );
    this.#finishIfEnded(request, work);
  }

  #finishIfEnded(request: Request, { ending }: Work) {
    if (ending.status === 'pending') return;
    request.call.settle(ending);
    this.release(request);
  }
}
