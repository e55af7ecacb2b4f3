// The one way in which work waits for a pause, a rate and a breaker. Invariants:
// - Work passes only at a moment when all three allow it.
// - It waits for one of them at a time, and holds no rate while it waits for a pause, which would let starts bunch up.
// - It keeps its place among a rate's claims until it passes or is released, even if what it asks for changes.
import type { Owner } from '../core/hooks.js';
import type { Waiter } from '../core/wait/waiter.js';
import type { PauseGate } from '../sync/pause-state.js';
import type { Circuit, Trial } from './breaker/circuit.js';
import { checkDemand, type Demand } from './rate/cost.js';
import { finished, giveBack, started } from './rate/hold.js';
import {
  type Claim,
  claim,
  type Claimant,
  nextAge,
  serve,
  tryHold,
  unhold,
  withdraw,
} from './rate/scheduler.js';
import { RateOwner } from './rate/rate-wait.js';

/** Leave for one start. Either `cancel` follows, or else `started` and `finished`, in any order. */
export class Pass {
  /** Hears how the work ended, if there is a breaker. */
  readonly trial: Trial | undefined;
  readonly #demand: Demand | undefined;
  readonly #pause: PauseGate | undefined;

  constructor(demand?: Demand, pause?: PauseGate, trial?: Trial) {
    this.trial = trial;
    this.#demand = demand;
    this.#pause = pause;
    pause?.enter();
  }

  /** The work's synchronous part is over. */
  started(): void {
    if (this.#demand !== undefined) started(this.#demand);
  }

  finished(): void {
    if (this.#demand !== undefined) finished(this.#demand);
    this.#pause?.leave();
  }

  cancel(): void {
    if (this.#demand !== undefined) giveBack(this.#demand);
    this.#pause?.leave();
  }
}

export const FREE_PASS: Pass = /* @__PURE__ */ new Pass();

export class Turnstile implements Claimant {
  /** Set by a drain, which must finish even during a pause. */
  ignoresPause = false;
  readonly #wake: () => void;
  readonly #pause: PauseGate | undefined;
  readonly #circuit: Circuit | undefined;
  #demand: Demand | undefined;
  #held = false;
  #age: number | undefined;
  #claim: Claim | undefined;
  #resumption: Waiter | undefined;
  #opening: Waiter | undefined;

  /** `wake` means that it is worth asking again. It runs inside another's call, so it must only set that going. */
  constructor(wake: () => void, pause?: PauseGate, circuit?: Circuit) {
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
  get obstacle(): Owner {
    return this.#claim === undefined ? (this.#pause as PauseGate) : new RateOwner(this.#claim.demand);
  }

  /**
   * Whether work may start now. If so, `pass` or `release` must follow. If not, `wake` will be called.
   * It throws if the breaker is open, or the rate can never be granted.
   */
  ask(demand?: Demand): boolean {
    try {
      this.#circuit?.check();
      if (this.paused) return this.#awaitResume();
      this.#resumption?.discard();
      if (demand !== this.#demand) this.#letGo();
      if (demand !== undefined) this.#seek(demand);
      serve();
      if (demand === undefined || this.#held) return true;
    } catch (error) {
      this.release();
      throw error;
    }
    this.#awaitOpening();
    return false;
  }

  pass(): Pass {
    const demand = this.#held ? this.#demand : undefined;
    this.#held = false;
    this.release();
    if (demand === undefined && this.#pause === undefined && this.#circuit === undefined) return FREE_PASS;
    return new Pass(demand, this.#pause, this.#circuit?.admit());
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

  #seek(demand: Demand): void {
    if (this.#held || this.#claim !== undefined) return;
    checkDemand(demand, 'acquire');
    this.#demand = demand;
    if (tryHold(demand, this.#age)) this.#held = true;
    else this.#claim = claim(demand, this, (this.#age ??= nextAge()));
  }

  /** Serves nobody yet, so that nobody passes before it has asked for something else. */
  #letGo(): void {
    if (this.#claim !== undefined) withdraw(this.#claim);
    if (this.#held) unhold(this.#demand as Demand);
    this.#claim = this.#demand = undefined;
    this.#held = false;
  }
}
