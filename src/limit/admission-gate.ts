// The one way in which work waits for a pause, a rate and a breaker. Invariants:
// - Work passes only at a moment when all three allow it.
// - It waits for one of them at a time, and holds no rate while it waits for a pause, which would let starts bunch up.
// - It keeps its place among a rate's claims until it passes or is released, even if what it asks for changes.
import type { Resource } from '../core/wait/resource.js';
import type { Waiter } from '../core/wait/waiter.js';
import type { PauseState } from '../sync/pause-state.js';
import type { Circuit, BreakerCall } from './breaker/circuit.js';
import { checkCost, type Cost } from './rate/cost.js';
import { finished, giveBack, started } from './rate/hold.js';
import {
  type RateRequest,
  claim,
  type Requester,
  nextAge,
  serve,
  tryHold,
  unhold,
  withdraw,
} from './rate/scheduler.js';
import { RateOwner } from './rate/rate-wait.js';

/** Leave for one start. Either `cancel` follows, or else `started` and `finished`, in any order. */
export class StartPermit {
  /** Hears how the work ended, if there is a breaker. */
  readonly trial: BreakerCall | undefined;
  readonly #cost: Cost | undefined;
  readonly #pause: PauseState | undefined;
  #hasReturned = false;

  constructor(cost?: Cost, pause?: PauseState, trial?: BreakerCall) {
    this.trial = trial;
    this.#cost = cost;
    this.#pause = pause;
    pause?.enter();
  }

  /** The work's synchronous part is over. */
  started(): void {
    if (this.#cost !== undefined) started(this.#cost);
  }

  /** Does the rate's part of `finished` early, for work that must hold up a pause after its function has returned. */
  returned(): void {
    if (this.#cost === undefined || this.#hasReturned) return;
    this.#hasReturned = true;
    finished(this.#cost);
  }

  finished(): void {
    this.returned();
    this.#pause?.leave();
  }

  cancel(): void {
    if (this.#cost !== undefined) giveBack(this.#cost);
    this.#pause?.leave();
  }
}

export const FREE_PERMIT: StartPermit = /* @__PURE__ */ new StartPermit();

export class AdmissionGate implements Requester {
  /** Set by a drain, which must finish even during a pause. */
  ignoresPause = false;
  readonly #wake: () => void;
  readonly #pause: PauseState | undefined;
  readonly #circuit: Circuit | undefined;
  #cost: Cost | undefined;
  #held = false;
  #age: number | undefined;
  #claim: RateRequest | undefined;
  #resumption: Waiter | undefined;
  #opening: Waiter | undefined;

  /** `wake` means that it is worth asking again. It runs inside another's call, so it must only set that going. */
  constructor(wake: () => void, pause?: PauseState, circuit?: Circuit) {
    this.#wake = wake;
    this.#pause = pause;
    this.#circuit = circuit;
  }

  get paused(): boolean {
    return this.#pause !== undefined && this.#pause.requested && !this.ignoresPause;
  }

  /** Whether asking again would change nothing, since `wake` is still to come. */
  get waiting(): boolean {
    return this.#claim !== undefined || this.#resumption?.pending === true;
  }

  get holding(): boolean {
    return this.#held;
  }

  /** The limiters that it waits for, if any, for a message. */
  get heldUpBy(): string | undefined {
    return this.#claim && `held up by ${this.obstacle.label}`;
  }

  /** What it waits for. */
  get obstacle(): Resource {
    return this.#claim === undefined ? (this.#pause as PauseState) : new RateOwner(this.#claim.cost);
  }

  /**
   * Whether work may start now. If so, `pass` or `release` must follow. If not, `wake` will be called.
   * It throws if the breaker is open, or the rate can never be granted.
   */
  ask(cost?: Cost): boolean {
    try {
      this.#circuit?.check();
      if (this.paused) return this.#awaitResume();
      this.#resumption?.discard();
      if (cost !== this.#cost) this.#letGo();
      if (cost !== undefined) this.#seek(cost);
      serve();
      if (cost === undefined || this.#held) return true;
    } catch (error) {
      this.release();
      throw error;
    }
    this.#awaitOpening();
    return false;
  }

  pass(): StartPermit {
    const cost = this.#held ? this.#cost : undefined;
    this.#held = false;
    this.release();
    if (cost === undefined && this.#pause === undefined && this.#circuit === undefined) return FREE_PERMIT;
    return new StartPermit(cost, this.#pause, this.#circuit?.admit());
  }

  /** No work wants to pass now, so it holds and waits for nothing. */
  release(): void {
    this.#resumption?.discard();
    this.#opening?.discard();
    this.#resumption = this.#opening = this.#age = undefined;
    this.#letGo();
    serve();
  }

  granted(): void {
    this.#held = true;
    this.refused();
  }

  refused(): void {
    this.#claim = undefined;
    this.#wake();
  }

  #awaitResume(): false {
    if (this.#resumption?.pending) return false;
    this.release();
    this.#resumption = this.#pause?.onResume(this.#wake);
    this.#awaitOpening();
    return false;
  }

  #awaitOpening(): void {
    if (!this.#opening?.pending) this.#opening = this.#circuit?.onOpen(this.#wake);
  }

  #seek(cost: Cost): void {
    if (this.#held || this.#claim !== undefined) return;
    checkCost(cost, 'acquire');
    this.#cost = cost;
    if (tryHold(cost, this.#age)) this.#held = true;
    else this.#claim = claim(cost, this, (this.#age ??= nextAge()));
  }

  /** Serves nobody yet, so that nobody passes before it has asked for something else. */
  #letGo(): void {
    if (this.#claim !== undefined) withdraw(this.#claim);
    if (this.#held) unhold(this.#cost as Cost);
    this.#claim = this.#cost = undefined;
    this.#held = false;
  }
}
