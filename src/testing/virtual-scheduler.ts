// Orders only what a real run could also order differently. Invariants:
// - An operation takes effect when it is called. What is put off is only its caller's resumption.
// - The callers of one object resume in the order in which that object served them.
// - Time stands still while a served caller has yet to resume, unless a busy loop would keep it still for ever.
import { Ring } from '../core/ring.js';
import type { Owner, Scheduler } from '../core/seam.js';
import type { Waiter } from '../core/waiter.js';
import type { Setback } from './schedule.js';

/** Something that can run next. */
export interface Step {
  readonly kind: 'resume' | 'yield' | 'timer';
  readonly run: () => void;
  /** Its place in the natural order, and in this schedule's. */
  readonly order: number;
  readonly rank: number;
  readonly owner?: Owner;
  readonly verb?: string;
  readonly waiter?: Waiter | undefined;
  /** A timer's delay, and the time at which it is due. */
  readonly ms?: number;
  readonly due?: number;
  readonly background?: boolean;
  /** The timers that a yield has yet to wait out. */
  timers: number;
}

const NO_SETBACK: Setback = { places: 0, timers: 0 };
const SPINS_PER_STEP = 100;
/** After this many steps with no timer, the clock moves on, and twice as far each time. */
const BUSY_STEPS = 2000;
const FIRST_NUDGE_MS = 5;

export class VirtualScheduler implements Scheduler {
  /** How many things a setback could have applied to. */
  decisions = 0;
  readonly timers = new Set<Step>();
  readonly #setbacks: ReadonlyMap<number, Setback>;
  readonly #onCreated: ((step: Step) => void) | undefined;
  readonly #lanes = new Map<Owner, Ring<Step>>();
  readonly #yields = new Set<Step>();
  #time = 0;
  #spins = 0;
  #busySteps = 0;
  #nudge = FIRST_NUDGE_MS;
  #starved: Step | undefined;

  constructor(setbacks: ReadonlyMap<number, Setback>, onCreated: ((step: Step) => void) | undefined) {
    this.#setbacks = setbacks;
    this.#onCreated = onCreated;
  }

  now(): number {
    return this.#time;
  }

  setTimer(ms: number, fire: () => void, background: boolean): () => void {
    const timer = this.#create({ kind: 'timer', run: fire, ms, due: this.#time + ms, background });
    this.timers.add(timer);
    return () => void this.timers.delete(timer);
  }

  defer(owner: Owner, verb: string, resume: () => void, waiter: Waiter | undefined): void {
    const key = owner.parent ?? owner;
    const lane = this.#lanes.get(key) ?? new Ring<Step>();
    this.#lanes.set(key, lane);
    lane.push(this.#create({ kind: 'resume', run: resume, owner, verb, waiter }));
  }

  yield(): Promise<void> {
    return new Promise((resume) => this.#yields.add(this.#create({ kind: 'yield', run: resume })));
  }

  spin(): boolean {
    return ++this.#spins % SPINS_PER_STEP !== 0;
  }

  random(): number {
    const { order, rank } = this.#decide();
    // Multiples of the golden ratio spread evenly, so no choice starves, and a setback lands somewhere else.
    return ((order + 31 * (rank - order)) * 0.618_033_988_749_895) % 1;
  }

  /** Takes the step that is to run next. Unless `timePasses`, only timers that are due count. */
  take(timePasses: boolean): Step | undefined {
    const timer = first(this.timers, timerOrder);
    const due = timer !== undefined && (timer.due as number) <= this.#time;
    const usable = due || timePasses ? timer : undefined;
    const heads = Array.from(this.#lanes.values(), (lane) => lane.at(0));
    const ready = [
      ...heads,
      ...[...this.#yields].filter((step) => step.timers === 0 || usable === undefined),
    ];
    const step =
      ready.length > 0 && !this.#isOverdue(usable)
        ? first(ready, (a, b) => a.rank - b.rank || b.order - a.order)
        : usable;
    if (step !== undefined) this.#remove(step);
    return step;
  }

  #isOverdue(timer: Step | undefined): boolean {
    if (timer === undefined || ++this.#busySteps % BUSY_STEPS !== 0) return false;
    // A timer that is new since the last look is not being starved.
    if (this.#starved !== timer) {
      this.#starved = timer;
      this.#nudge = FIRST_NUDGE_MS;
      return false;
    }
    this.#time = Math.min(this.#time + this.#nudge, timer.due as number);
    this.#nudge *= 2;
    return this.#time === timer.due;
  }

  #remove(step: Step): void {
    if (step.kind === 'yield') {
      this.#yields.delete(step);
    } else if (step.kind === 'timer') {
      this.timers.delete(step);
      this.#time = step.due as number;
      this.#busySteps = 0;
      for (const waiting of this.#yields) waiting.timers = Math.max(0, waiting.timers - 1);
    } else {
      const key = step.owner?.parent ?? (step.owner as Owner);
      const lane = this.#lanes.get(key) as Ring<Step>;
      lane.shift();
      if (lane.size === 0) this.#lanes.delete(key);
    }
  }

  #decide(): Pick<Step, 'order' | 'rank' | 'timers'> {
    const order = this.decisions++;
    const { places, timers } = this.#setbacks.get(order) ?? NO_SETBACK;
    return { order, rank: order + places, timers };
  }

  #create(details: Omit<Step, 'order' | 'rank' | 'timers'>): Step {
    const step = Object.assign(this.#decide(), details);
    this.#onCreated?.(step);
    return step;
  }
}

function timerOrder(a: Step, b: Step): number {
  return (a.due as number) - (b.due as number) || a.rank - b.rank || b.order - a.order;
}

function first(steps: Iterable<Step>, compare: (a: Step, b: Step) => number): Step | undefined {
  let best: Step | undefined;
  for (const step of steps) if (best === undefined || compare(step, best) < 0) best = step;
  return best;
}
