// The state behind a KeyedLimiter. It is the policy of the limiter's TaskRunner, and also gives permits to pipeline
// stages, which start their own work.
//
// Invariants:
// - A call is admitted in one step, in which it takes a part of its key's `concurrency`, of its key's rate and of
//   `total`. So a call that is waiting for its own key takes nothing from the other keys.
// - A key is *ready* if only `total` keeps its first call from being admitted. The ready keys are served in order, and
//   a key goes to the back after each admission. That is how keys take turns.
// - An admitted call may start a moment later. If its key is paused in between, the admission is undone. A call of
//   `acquire` counts as started as soon as it is admitted, because we cannot see when its caller's work starts.
// - Every change to a key ends with `#update`, which restores these invariants.
import { List } from '../../core/collections/list.js';
import { OverflowError } from '../../core/errors.js';
import { acquired } from '../../core/hooks.js';
import type { MaxWaitingOptions } from '../../core/options.js';
import type { Task, TaskContext } from '../../core/run/context.js';
import { disposedError } from '../../core/run/shutdown.js';
import { type CallDetails, type Policy, TaskRunner } from '../../core/run/task-runner.js';
import { soon } from '../../core/schedule/time-slice.js';
import { internalWaiter, isCancelPending, type Waiter } from '../../core/wait/waiter.js';
import { checkWeight } from '../../core/weight.js';
import { HeldPermit, type Permit } from '../../sync/permit.js';
import { AdmissionGate, FREE_PERMIT, type StartPermit } from '../admission-gate.js';
import { LimiterState } from '../rate/limiter-state.js';
import { checkRateWeight, type RateOptions } from '../rate/rate-options.js';
import { scheduler } from '../rate/scheduler.js';
import { KeyTable } from './key-table.js';
import { type Call, Key, type KeyParent, type KeyRate, type KeyRequest } from './key.js';

/** An admission, for a caller that starts its own work. */
export interface KeyPermit {
  /** Whether the key has been paused since the grant. If so, release the permit instead of starting the work. */
  isStale(): boolean;
  /** Call this when the synchronous part of the work is over. */
  started(): void;
  /** Ends the admission. If `started` was not called, the rate is given back too. */
  release(): void;
}

/** The checked options of a KeyedLimiter. */
interface Limits {
  readonly concurrency: number;
  readonly total: number;
  readonly rate: RateOptions | undefined;
}

/** The arguments of `KeyedLimiter.run` and `acquire` that the runner does not know about. They have not been checked. */
interface RunInput {
  readonly key: unknown;
  readonly weight: unknown;
}

/** A pause is kept by a key's rate limiter. If the KeyedLimiter has no `rate`, a paused key gets this one. */
const UNLIMITED: RateOptions = { limit: Infinity, interval: 1, burst: Infinity };

export class KeyedState implements Policy<KeyRequest, RunInput>, KeyParent {
  readonly label: string;
  readonly concurrency: number;
  readonly total: number;
  readonly runner: TaskRunner<KeyRequest, RunInput>;
  running = 0;
  waiting = 0;
  #isDisposed = false;
  readonly #rate: RateOptions | undefined;
  readonly #keys = new KeyTable();
  readonly #readyKeys = new List<Key>();

  constructor(label: string, { concurrency, total, rate }: Limits, options: MaxWaitingOptions | undefined) {
    this.label = label;
    this.concurrency = concurrency;
    this.total = total;
    this.#rate = rate;
    this.runner = new TaskRunner(this, options);
  }

  /** The keys that are remembered now, for `stats`. */
  rememberedKeys(): ReadonlyMap<unknown, Key> {
    this.#keys.forgetRecovered();
    return this.#keys.byValue;
  }

  prepare(input: RunInput): CallDetails<KeyRequest> {
    const weight = checkWeight(input.weight);
    const rate = this.#rate;
    // Without a rate, the weight has no effect, however large it is.
    const request = this.#newRequest(input.key, rate ? checkRateWeight(weight, rate, this.label) : 1, false);
    return { payload: request, resource: request.key };
  }

  tryAdmit(call: Call): boolean {
    return this.#tryAdmitNew(call.payload, call.operation);
  }

  countWaiting(call: Call): number {
    return call.payload.key.waitingCallers;
  }

  enqueue(call: Call): void {
    const { key } = call.payload;
    call.join(key.calls);
    this.#addToWaiting(call, 1);
    this.#update(key);
  }

  onRefusal(call: Call, error: Error): void {
    const { key } = call.payload;
    if (error instanceof OverflowError) key.refused++;
    // The key may have been remembered, and have asked for its rate, only for the sake of this call.
    this.#update(key);
  }

  invoke(task: Task<unknown>, context: TaskContext, call: Call): unknown {
    try {
      return task(context);
    } finally {
      (call.payload.permit as StartPermit).started();
    }
  }

  release(call: Call): void {
    this.#endAdmission(call.payload, call.job?.hasStarted === true);
    this.#update(call.payload.key);
  }

  permitFor(call: Call): KeyPermit | Permit {
    const permit = this.#newPermit(call.payload);
    if (call.payload.isFromStage) return permit;
    permit.started();
    return acquired(new HeldPermit({ giveBack: () => permit.release() }, 1), call.payload.key, call);
  }

  withdrawn(waiter: Waiter): void {
    const call = waiter as Call;
    if (call.payload.permit === undefined) this.#addToWaiting(call, -1);
    this.#update(call.payload.key);
  }

  /**
   * Asks for an admission on behalf of a pipeline stage. A stage limits its own backlog, so `maxWaiting` does not apply.
   *
   * Returns a permit if there is no need to wait. Otherwise it returns a waiter, whose `cancel` withdraws the request,
   * and calls `answer` when the wait ends. That happens in the middle of somebody else's call. `answer` gets no permit
   * if the request was withdrawn or the limiter was disposed.
   */
  requestPermit(value: unknown, answer: (permit: KeyPermit | undefined) => void): KeyPermit | Waiter {
    const request = this.#newRequest(value, 1, true);
    if (this.#tryAdmitNew(request, 'run')) return this.#newPermit(request);
    const onGrant = answer as (permit: unknown) => void;
    const call = internalWaiter(request.key, 'run', request, onGrant, () => answer(undefined));
    this.enqueue(call);
    return call;
  }

  pauseFor(value: unknown, ms: number): void {
    if (this.#isDisposed) return;
    const key = this.#keyOf(value);
    this.#keys.markInUse(key);
    const { limiter, gate } = this.#rateOf(key);
    // The gate may be holding the rate for the key's first call, which would let that call start during the pause.
    gate.release();
    scheduler.pauseFor(limiter, ms);
    if (ms > 0) this.#takeBackUnstarted(key);
    this.#update(key);
  }

  dispose(): void {
    this.#isDisposed = true;
    // Updating a key can admit the calls of other keys, so all the calls must have failed before the first update.
    for (const { calls } of this.#keys.byValue.values()) {
      while (calls.first !== undefined) {
        this.#addToWaiting(calls.first, -1);
        calls.first.fail(disposedError(this, calls.first.operation));
      }
    }
    for (const key of this.#keys.byValue.values()) this.#update(key);
    this.#keys.dispose();
  }

  /** Returns the key for `value`. A new key is not remembered until it is marked as in use. */
  #keyOf(value: unknown): Key {
    return this.#keys.byValue.get(value) ?? new Key(this, value);
  }

  #newRequest(value: unknown, weight: number, isFromStage: boolean): KeyRequest {
    return { key: this.#keyOf(value), weight, isFromStage, cost: undefined, permit: undefined };
  }

  #addToWaiting(call: Call, change: 1 | -1): void {
    this.waiting += change;
    if (!call.payload.isFromStage) call.payload.key.waitingCallers += change;
  }

  /** Admits a call that has just been made, if the limits allow that and no earlier call would be passed. */
  #tryAdmitNew(request: KeyRequest, operation: string): boolean {
    if (this.#isDisposed) throw disposedError(this, operation);
    const { key } = request;
    this.#keys.markInUse(key);
    if (key.calls.size > 0 || this.#readyKeys.size > 0) return false;
    if (key.running >= this.concurrency || this.running >= this.total) return false;
    if (!this.#askRate(request)) return false;
    this.#beginAdmission(request);
    return true;
  }

  /** `#askRate` must have just returned true. */
  #beginAdmission(request: KeyRequest): void {
    const { key } = request;
    key.running++;
    this.running++;
    request.permit = key.rate?.gate.takePermit() ?? FREE_PERMIT;
  }

  #endAdmission(request: KeyRequest, hasStarted: boolean): void {
    const permit = request.permit as StartPermit;
    if (hasStarted) permit.finished();
    else permit.cancel();
    request.key.running--;
    this.running--;
  }

  #newPermit(request: KeyRequest): KeyPermit {
    const { key } = request;
    const pauseCountAtGrant = key.pauseCount;
    let hasStarted = false;
    return {
      isStale: () => key.pauseCount !== pauseCountAtGrant,
      started: () => {
        hasStarted = true;
        (request.permit as StartPermit).started();
      },
      release: () => {
        this.#endAdmission(request, hasStarted);
        this.#update(key);
      },
    };
  }

  /**
   * A caller often pauses a key as soon as its own task has returned, and by then the key's next call has been admitted.
   * So the calls that have not started go back to the front of the queue. A stage sees that its permit is stale.
   */
  #takeBackUnstarted(key: Key): void {
    key.pauseCount++;
    if (key.running === 0) return;
    for (const call of this.runner.takeBack(({ payload }) => payload.key === key).reverse()) {
      this.#endAdmission(call.payload, false);
      call.payload.permit = undefined;
      if (!call.pending) continue;
      call.joinFront(key.calls);
      this.#addToWaiting(call, 1);
    }
  }

  /** Something about `key` has changed. This works out whether the key is ready, and admits every call that it can. */
  #update(key: Key): void {
    this.#classify(key);
    while (this.#readyKeys.first !== undefined && this.running < this.total) {
      this.#giveTurn(this.#readyKeys.first);
    }
  }

  #giveTurn(key: Key): void {
    this.#markUnready(key);
    const call = key.calls.first;
    // In each of these cases another update is on its way: from the call's cancellation, or from the key's gate.
    if (call === undefined || isCancelPending(call) || !this.#askRate(call.payload)) return;
    this.#beginAdmission(call.payload);
    this.#addToWaiting(call, -1);
    this.runner.admit(call);
    this.#classify(key);
  }

  /** Adds `key` to the ready keys if it has become ready, or tidies up after it if no call is waiting. */
  #classify(key: Key): void {
    const call = key.calls.first;
    if (call === undefined) {
      this.#markUnready(key);
      key.rate?.gate.release();
      if (key.running === 0) this.#keys.markIdle(key);
    } else if (!key.isReady && key.running < this.concurrency && this.#askRate(call.payload)) {
      key.isReady = true;
      this.#readyKeys.push(key);
    }
  }

  #markUnready(key: Key): void {
    if (key.isReady) this.#readyKeys.remove(key);
    key.isReady = false;
  }

  /** Returns whether the key's rate and pause allow the call now. If not, the key is updated again when they do. */
  #askRate(request: KeyRequest): boolean {
    if (request.key.rate === undefined && this.#rate === undefined) return true;
    const { limiter, gate } = this.#rateOf(request.key);
    request.cost ??= [{ limiter, weight: request.weight }];
    return gate.ask(request.cost);
  }

  #rateOf(key: Key): KeyRate {
    key.rate ??= {
      limiter: new LimiterState(this.label, this.#rate ?? UNLIMITED),
      gate: new AdmissionGate(() => soon(key, 'run', () => this.#update(key))),
    };
    return key.rate;
  }
}
