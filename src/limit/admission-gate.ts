// Where the work of a queue, a batcher, a retry, a stage or an actor waits for a pause, a rate and a circuit breaker.
// A gate serves one piece of work at a time, and has no queue:
//
//   ask ── true ──► takePermit        At any point, `release` gives up.
//    ▲ └── false ─► wake
//    └───────────────┘
//
// Invariants:
// - Work passes only at a moment when the pause, the rate and the breaker all allow it.
// - The gate holds no rate while it waits for a pause to end. Otherwise all the work that had been granted its rate
//   during the pause would start at the same moment.
// - The gate keeps its position among the requests for a rate until it passes or is released, even if the cost changes.
import type { Resource } from '../core/wait/resource.js';
import type { Waiter } from '../core/wait/waiter.js';
import type { PauseState } from '../sync/pause-state.js';
import type { Circuit, BreakerCall } from './breaker/circuit.js';
import { checkCost, type Cost, CostResource } from './rate/cost.js';
import { nextSequence, RateRequest, type Requester } from './rate/request.js';
import { scheduler } from './rate/scheduler.js';

/**
 * The permission to start one piece of work. It holds the work's cost, and counts as work for the pause.
 * Its holder must either call `cancel`, or else call both `started` and `finished`, in either order.
 */
export class StartPermit {
  /** If there is a breaker, the holder must tell this how the work ended. */
  readonly breakerCall: BreakerCall | undefined;
  readonly #cost: Cost | undefined;
  readonly #pause: PauseState | undefined;
  #hasReturned = false;

  constructor(cost?: Cost, pause?: PauseState, breakerCall?: BreakerCall) {
    this.breakerCall = breakerCall;
    this.#cost = cost;
    this.#pause = pause;
    pause?.enter();
  }

  /** Call this when the synchronous part of the work is over. */
  started(): void {
    if (this.#cost !== undefined) scheduler.spendAtStart(this.#cost);
  }

  /** Does the rate's part of `finished` early, for work that must hold up a pause after its function has returned. */
  returned(): void {
    if (this.#cost === undefined || this.#hasReturned) return;
    this.#hasReturned = true;
    scheduler.spendAtFinish(this.#cost);
  }

  finished(): void {
    this.returned();
    this.#pause?.leave();
  }

  /** The work will not start after all, so its cost is given back. */
  cancel(): void {
    if (this.#cost !== undefined) scheduler.giveBack(this.#cost);
    this.#pause?.leave();
  }
}

/** The permit for work that has no cost, pause or breaker. It has no state, so all such work shares it. */
export const FREE_PERMIT: StartPermit = /* @__PURE__ */ new StartPermit();

export class AdmissionGate implements Requester {
  /** Set this for a stop that drains the remaining work, which has to finish even during a pause. */
  ignoresPause = false;
  readonly #wake: () => void;
  readonly #pause: PauseState | undefined;
  readonly #circuit: Circuit | undefined;
  // At most one of these two is set: the gate is either waiting for a cost or holding it.
  #request: RateRequest | undefined;
  #heldCost: Cost | undefined;
  /** The gate's position among all requests, from the first time that the current work had to wait for a rate. */
  #sequence: number | undefined;
  /** Waits for the pause to end. */
  #resumeWaiter: Waiter | undefined;
  /** Waits for the breaker to open, so that waiting work fails then, and not only when its turn comes. */
  #breakerWaiter: Waiter | undefined;

  /**
   * The gate calls `wake` when it is worth asking again. That happens in the middle of somebody else's call, so `wake`
   * must only schedule the next `ask`, and must run none of the user's code.
   */
  constructor(wake: () => void, pause?: PauseState, circuit?: Circuit) {
    this.#wake = wake;
    this.#pause = pause;
    this.#circuit = circuit;
  }

  get isPaused(): boolean {
    return this.#pause !== undefined && this.#pause.requested && !this.ignoresPause;
  }

  /** Whether the gate is waiting for a rate or a pause. If so, there is no point in asking again before `wake`. */
  get isWaiting(): boolean {
    return this.#request !== undefined || this.#resumeWaiter?.pending === true;
  }

  /** Whether a cost has been granted, and has yet to be used by `takePermit` or given back by `release`. */
  get isHolding(): boolean {
    return this.#heldCost !== undefined;
  }

  /** Names the limiters that the gate is waiting for, if any, for an error message. */
  get heldUpBy(): string | undefined {
    return this.#request && `held up by ${this.obstacle.label}`;
  }

  /** The limiters or the pause that the gate is waiting for. Read this only after `ask` has returned false. */
  get obstacle(): Resource {
    return this.#request === undefined ? (this.#pause as PauseState) : new CostResource(this.#request.cost);
  }

  /**
   * Returns whether work of this cost may start now. After true, the caller must call `takePermit` or `release`. After false,
   * the gate will call `wake`. It throws if the breaker is open, or if the cost can never be granted.
   */
  ask(cost?: Cost): boolean {
    try {
      this.#circuit?.check();
      if (this.isPaused) {
        this.#waitForResume();
        return false;
      }
      this.#resumeWaiter?.discard();
      this.#changeCost(cost);
      if (cost === undefined || this.isHolding) return true;
    } catch (error) {
      this.release();
      throw error;
    }
    this.#watchBreaker();
    return false;
  }

  /** Lets the work through, after `ask` has returned true. The gate is then free for the next piece of work. */
  takePermit(): StartPermit {
    const cost = this.#heldCost;
    this.#heldCost = undefined;
    this.release();
    if (cost === undefined && this.#pause === undefined && this.#circuit === undefined) return FREE_PERMIT;
    return new StartPermit(cost, this.#pause, this.#circuit?.admit());
  }

  /** Call this when no work wants to pass any more. The gate stops waiting, and gives back any cost that it holds. */
  release(): void {
    this.#resumeWaiter?.discard();
    this.#breakerWaiter?.discard();
    this.#resumeWaiter = this.#breakerWaiter = this.#sequence = undefined;
    this.#dropCost();
  }

  /** For the scheduler only. */
  granted(): void {
    this.#heldCost = this.#request?.cost;
    this.#request = undefined;
    this.#wake();
  }

  /** For the scheduler only. The next `ask` finds out why the request was refused, and throws. */
  denied(): void {
    this.#request = undefined;
    this.#wake();
  }

  #waitForResume(): void {
    if (this.#resumeWaiter?.pending) return;
    this.release();
    this.#resumeWaiter = this.#pause?.onResume(this.#wake);
    this.#watchBreaker();
  }

  #watchBreaker(): void {
    if (!this.#breakerWaiter?.pending) this.#breakerWaiter = this.#circuit?.onOpen(this.#wake);
  }

  /** Makes `cost` the cost that the gate holds or waits for. */
  #changeCost(cost: Cost | undefined): void {
    const current = this.#heldCost ?? this.#request?.cost;
    if (cost === current) return;
    if (cost === undefined) this.#dropCost();
    else if (current === undefined) this.#holdOrRequest(cost);
    else this.#exchangeCost(cost);
  }

  /** Dropping the old cost makes room. The batch keeps younger requests from taking that room before we ask again. */
  #exchangeCost(cost: Cost): void {
    scheduler.batch(() => {
      this.#dropCost();
      this.#holdOrRequest(cost);
    });
  }

  #holdOrRequest(cost: Cost): void {
    checkCost(cost, 'acquire');
    if (scheduler.tryHold(cost, this.#sequence)) {
      this.#heldCost = cost;
      return;
    }
    this.#sequence ??= nextSequence();
    this.#request = new RateRequest(cost, this, this.#sequence);
    scheduler.enqueue(this.#request);
  }

  #dropCost(): void {
    const request = this.#request;
    const heldCost = this.#heldCost;
    this.#request = this.#heldCost = undefined;
    if (request !== undefined) scheduler.withdraw(request);
    if (heldCost !== undefined) scheduler.giveBack(heldCost);
  }
}
