// The event loop of a run. Microtasks keep their real order, and a strategy orders the rest. Invariants:
// - An operation takes effect when it is called. What a spent time slice puts off is only its caller's resumption.
// - Once one caller is held back, so is every later one, until none is left. That is what a real slice does.
// - Time stands still while a caller is held back, unless a busy loop would keep it still for ever.
// - Immediates run in order, and so do the platform's timers of one length.
import { captureContext } from '../../core/platform/async-context.js';
import type { Scheduler as Seam } from '../../core/hooks.js';
import type { Resource } from '../../core/wait/resource.js';
import type { Waiter } from '../../core/wait/waiter.js';
import { Decisions } from './decisions.js';
import { Held } from './held.js';
import type { ChoiceKind, Progress, Resumption, Step, Strategy } from './step.js';
import { type Timer, VirtualClock } from './virtual-clock.js';

export interface HeldCall {
  readonly resource: Resource;
  readonly operation: string;
  readonly waiter: Waiter | undefined;
  /** Whether it goes on with a loop of millrace's own, and resumes no caller. */
  readonly internal: boolean;
  /** Whether the slice was spent at this call. */
  readonly first: boolean;
}

/** Follows a run, to describe it. */
export interface Witness {
  /** A call had no need to wait, and its caller resumes at once. */
  served(resource: Resource, operation: string): void;
  held(step: Step, call: HeldCall): void;
  /** `text` is what to say when it runs. A step of millrace's own has none. */
  made(step: Step, text: string | undefined): void;
  ran(step: Step): void;
  cancelled(step: Step): void;
  /** Something inside the running step. It is `unusual` if the natural run has no such thing. */
  note(text: string, unusual: boolean): void;
}

type Cancel = () => void;

/** Of one kind, only so many are offered for the next step. */
const MOST_OFFERED = 256;
/** One round of a loop inside millrace, as a share of a step. */
const ROUND_WORK = 0.01;
/** A loop that was held back gets this many rounds, so that it cannot be held for ever with nothing done. */
const FREE_ROUNDS = 16;
/** So much work with no timer gets the clock a nudge, and so much in one step spends the slice. */
const BUSY_WORK = 2000;

export class Scheduler implements Seam, Progress {
  readonly decisions: Decisions;
  readonly clock: VirtualClock;
  work = 0;
  /** The operations at which the slice could have been spent. */
  operations = 0;
  /** The step in which each object last did something. */
  readonly activeAt = new WeakMap<Resource, number>();
  readonly #witness: Witness | undefined;
  readonly #held = new Held();
  readonly #yields = new Set<Step>();
  /** Each with whether it is the platform's. */
  readonly #immediates = new Map<Step, boolean>();
  readonly #aborts = new Set<Step>();
  /** The immediates made before this step are running as one phase, which no timer interrupts. */
  #checkingUntil = 0;
  /** Whether the loop is on its way from the timers to the immediates. */
  #pastTimers = false;
  #stepBeganAt = 0;
  #nudgedAt = 0;
  #draws = 0;
  #freeRounds = 0;
  /** Whether the latest operation was no call of the user's. */
  #internal = false;

  constructor(strategy: Strategy, witness: Witness | undefined) {
    this.decisions = new Decisions(strategy, this);
    this.clock = new VirtualClock((...args) => this.#drift(...args));
    this.#witness = witness;
  }

  get steps(): number {
    return this.decisions.steps;
  }

  get time(): number {
    return this.clock.time;
  }

  get holding(): boolean {
    return this.#held.size > 0;
  }

  now(): number {
    return this.clock.now();
  }

  hasTimerFrom(step: number): boolean {
    return this.clock.timers.some((timer) => timer.madeAt < step);
  }

  holdsBack(resource: Resource, operation: string | undefined, isRound: boolean): boolean {
    this.activeAt.set(resource, this.steps);
    this.#internal = operation === undefined;
    const goesOn = isRound && this.#freeRounds-- > 0;
    if (!goesOn) this.operations++;
    const busy = this.work - this.#stepBeganAt >= BUSY_WORK;
    if (!goesOn && (this.holding || busy || this.choose('spend', 2) > 0)) return true;
    this.work += isRound ? ROUND_WORK : 1;
    if (operation !== undefined) this.#witness?.served(resource, operation);
    return false;
  }

  defer(resource: Resource, operation: string, resume: () => void, waiter: Waiter | undefined): void {
    const step = Object.assign(this.decisions.create('resume', resume), {
      lane: resource.parent ?? resource,
    });
    this.#witness?.held(step, {
      resource,
      operation,
      waiter,
      internal: this.#internal && waiter === undefined,
      first: !this.holding,
    });
    this.#held.add(step);
  }

  draw(count: number): number {
    // The natural answer rotates, so that no case starves.
    return (this.#draws++ + this.choose('draw', count)) % count;
  }

  choose(kind: ChoiceKind, count: number): number {
    return this.decisions.choose(kind, count);
  }

  setTimer(ms: number, fire: () => void, background: boolean): Cancel {
    return this.#addTimer(ms, fire, background ? 'background' : 'millrace', undefined);
  }

  setPlatformTimer(ms: number, fire: () => void, text: string): Cancel {
    return this.#addTimer(ms, fire, 'platform', text);
  }

  /** With `text`, it is the platform's. */
  afterTurn(fire: () => void, text?: string): Cancel {
    const step = this.#create('immediate', inContext(fire), text);
    this.#immediates.set(step, text !== undefined);
    return () => {
      if (this.#immediates.delete(step)) this.#witness?.cancelled(step);
    };
  }

  yield(text: string): Promise<void> {
    return new Promise((resume) => this.#yields.add(this.#create('yield', resume, text)));
  }

  /** `abort` may be any later step, or none. */
  mayAbort(abort: () => void, text: string): void {
    this.#aborts.add(this.#create('abort', abort, text));
  }

  /** Takes the next step, and says whether there was one. Once the scenario has `ended`, it only tidies up. */
  step(ended: boolean): boolean {
    if (this.work - this.#nudgedAt >= BUSY_WORK) {
      this.#nudgedAt = this.work;
      if (!ended) this.clock.nudge();
    }
    const step = (ended ? undefined : this.#chooseAbort()) ?? this.#pick(ended);
    if (step === undefined) return false;
    const steps = this.#take(step);
    this.decisions.enter(step);
    this.clock.stepped();
    this.#freeRounds = step.kind === 'resume' ? FREE_ROUNDS * steps.length : 0;
    this.#stepBeganAt = this.work += steps.length;
    for (const one of steps) {
      this.#witness?.ran(one);
      one.run();
    }
    return true;
  }

  #create(kind: Step['kind'], run: () => void, text: string | undefined): Step {
    const step = this.decisions.create(kind, run);
    this.#witness?.made(step, text);
    return step;
  }

  #addTimer(ms: number, fire: () => void, source: Timer['source'], text: string | undefined): Cancel {
    const due = this.clock.dueIn(ms);
    const timer = Object.assign(this.decisions.create('timer', inContext(fire)), { ms, due, source });
    this.#witness?.made(timer, text);
    this.clock.add(timer);
    return () => {
      this.clock.remove(timer);
      this.#witness?.cancelled(timer);
    };
  }

  #drift(delays: readonly number[], after: 'timer' | 'yield', coarse?: number): number {
    const ms = delays[this.decisions.choose('drift', delays.length, coarse)] as number;
    if (ms > 0)
      this.#witness?.note(after === 'timer' ? `the timer was ${ms} ms late` : `that took ${ms} ms`, true);
    return ms;
  }

  #chooseAbort(): Step | undefined {
    for (const step of this.#aborts) if (this.choose('abort', 2) > 0) return step;
    return undefined;
  }

  #pick(ended: boolean): Step | undefined {
    const immediate = this.#nextImmediate(ended);
    const timers = this.#nextTimers(ended, immediate);
    const others = firstOf(this.#yields);
    if (immediate !== undefined) {
      const at = others.findIndex((step) => step.serial > immediate.serial);
      others.splice(at < 0 ? others.length : at, 0, immediate);
    }
    if (this.holding) others.unshift(...this.#held.heads(MOST_OFFERED));
    const due = this.clock.nextDue <= this.clock.time;
    const options = timers.length === 0 ? others : due ? [...timers, ...others] : [...others, ...timers];
    return options.length === 0
      ? undefined
      : this.decisions.pick(options, due ? options.length : others.length);
  }

  #nextImmediate(ended: boolean): Step | undefined {
    for (const [step, isPlatforms] of this.#immediates) if (!ended || !isPlatforms) return step;
    return undefined;
  }

  #nextTimers(ended: boolean, immediate: Step | undefined): Timer[] {
    const { nextDue, time, firingUntil } = this.clock;
    if (nextDue === Infinity || (this.holding && nextDue > firingUntil)) return [];
    if (immediate !== undefined) {
      // The loop comes to an immediate within 1 ms, and from the timers' phase it comes to it first.
      if (immediate.madeAt < this.#checkingUntil || nextDue > time + (this.#pastTimers ? 0 : 1)) return [];
    }
    const next = this.clock.next(MOST_OFFERED);
    return ended
      ? next.filter(({ source, ms }) => source !== 'platform' && (ms === 0 || nextDue <= time))
      : next;
  }

  /** Removes `step` from where it waits, and gives it with those that run together with it. */
  #take(step: Step): Step[] {
    this.#pastTimers =
      step.kind === 'timer' || (this.#pastTimers && step.kind !== 'immediate' && this.#immediates.size > 0);
    if (step.kind === 'timer') {
      this.clock.fire(step as Timer);
      this.#nudgedAt = this.work;
    } else if (step.kind === 'immediate') {
      this.#immediates.delete(step);
      if (step.madeAt >= this.#checkingUntil) this.#checkingUntil = this.steps + 1;
    } else if (step.kind === 'resume') {
      const together =
        this.#held.size > 1 && this.#held.isOldest(step as Resumption) && this.choose('part', 2) === 0;
      if (together) return this.#held.drain();
      this.#held.remove(step as Resumption);
    } else {
      (step.kind === 'yield' ? this.#yields : this.#aborts).delete(step);
      if (!this.holding && this.#immediates.size === 0) this.clock.outsideReturns();
    }
    return [step];
  }
}

/** A real timer's callback sees the store in which it was set. */
function inContext(callback: () => void): () => void {
  const context = captureContext();
  return () => context.runInAsyncScope(callback, undefined);
}

function firstOf<T extends Step>(steps: Iterable<T>): T[] {
  const found: T[] = [];
  for (const step of steps) if (found.push(step) === MOST_OFFERED) break;
  return found;
}
