import type { Call, Work } from './call.js';

/** An `acquire`, or with `work` a `run`. */
export interface Claim {
  readonly call: Call;
  readonly weight: number;
  readonly work?: Work;
}

export class SemaphoreModel {
  total: number;
  waiters: Claim[] = [];
  holders: Claim[] = [];
  readonly started: Work[] = [];
  #disposed = false;

  constructor(total: number) {
    this.total = total;
  }

  get held() {
    return this.holders.reduce((sum, { weight }) => sum + weight, 0);
  }

  claim(claim: Claim) {
    const { call, weight, work } = claim;
    if (weight > this.total) return call.reject('RangeError');
    if (!call.mayStart()) return;
    if (this.#disposed) return call.reject('StoppedError');
    if (this.waiters.length > 0 || this.held + weight > this.total) {
      if (call.mayWait()) this.waiters.push(claim);
      return;
    }
    this.#grant(claim);
    // A task that had no need to wait starts at once, unless that would overtake an earlier one.
    if (work && this.#unstarted()[0] === claim) this.#start(claim, work);
  }

  release(claim: Claim) {
    this.holders = this.holders.filter((holder) => holder !== claim);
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
    for (const claim of this.holders) {
      if (claim.work && this.started.includes(claim.work)) this.#finishIfEnded(claim, claim.work);
    }
    for (let claim: Claim | undefined; (claim = this.#unstarted()[0]);) {
      if (claim.call.pending) this.#start(claim, claim.work!);
      else this.release(claim);
    }
  }

  #unstarted() {
    return this.holders.filter(({ work }) => work && !this.started.includes(work));
  }

  #grant(claim: Claim) {
    this.holders.push(claim);
    if (!claim.work) claim.call.resolve('permit');
  }

  #start(claim: Claim, work: Work) {
    this.started.push(work);
    this.#finishIfEnded(claim, work);
  }

  #finishIfEnded(claim: Claim, { ending }: Work) {
    if (ending.status === 'pending') return;
    claim.call.settle(ending);
    this.release(claim);
  }
}
