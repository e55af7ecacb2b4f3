// The ways in which a search orders a run's steps. Each finds a kind of bug that the others seldom reach.
import type { Step } from '../run/step.js';
import { type Random, spread } from './random.js';

/** As a strategy's `pick`. */
export type Order = (options: readonly Step[], ready: number) => number;

export interface OrderContext {
  readonly random: Random;
  /** How many runs this kind of order has had. */
  readonly nth: number;
  /** The same for every run of a search, for the same `parts`. */
  readonly stableRandom: (...parts: number[]) => Random;
  /** How many picks to expect, in all and for one task. */
  readonly picks: number;
  readonly picksOf: (task: number) => number;
  readonly longestTask: number;
  /** Whether time may pass while something could run. */
  readonly slow: boolean;
}

export function uniform({ random, slow }: Pick<OrderContext, 'random' | 'slow'>): Order {
  const timerOdds = slow ? random.among([0.05, 0.2, 0.5]) : 0;
  return (options, ready) =>
    ready === 0 || (ready < options.length && random.chance(timerOdds))
      ? ready + random.below(options.length - ready)
      : random.below(ready);
}

/** The natural order, in which a few steps let some others by. */
export function delays({ random, picks, slow }: OrderContext): Order {
  const rate = Math.min(random.among([1, 2, 6, 30]) / picks, 0.5);
  const places = new Map<Step, number>();
  return (options, ready) => {
    const last = (slow || ready === 0 ? options.length : ready) - 1;
    for (let at = 0; at < last; at++) {
      const step = options[at] as Step;
      const left = places.get(step) ?? (random.chance(rate) ? random.among([1, 2, 3, 6, 20, 200]) : 0);
      places.set(step, Math.max(left - 1, 0));
      if (left === 0) return at;
    }
    return last;
  };
}

/** The natural order, in which one step waits until nothing else can run. */
export function holdOne({ nth, stableRandom, picks }: OrderContext): Order {
  let until = Math.floor(spread(nth, stableRandom().next()) * picks);
  let held: Step | undefined;
  return (options) => {
    if (until-- === 0) held = options[0];
    return options[0] === held ? 1 : 0;
  };
}

/** Runs the task with the highest priority. `priorityOf` gets the picks that the task has had. */
function byPriority(
  { random, slow }: OrderContext,
  priorityOf: (task: number, picks: number) => number,
  picked?: (task: number) => void,
): Order {
  const counts: number[] = [];
  const timers = new Map<Step, number>();
  const priority = (step: Step, waits: boolean): number => {
    if (!waits) return priorityOf(step.task, counts[step.task] ?? 0);
    // A task's timeout must be able to come before its own yield, or after it.
    if (!timers.has(step)) timers.set(step, 2 * random.next() - (slow ? 1 : 1e6));
    return timers.get(step) as number;
  };
  return (options, ready) => {
    const priorities = options.map((step, at) => priority(step, at >= ready));
    const index = priorities.indexOf(Math.max(...priorities));
    const { task } = options[index] as Step;
    counts[task] = (counts[task] ?? 0) + 1;
    picked?.(task);
    return index;
  };
}

/** PCT (Burckhardt and others, 2010): random priorities, of which the running task's drops at up to three points. */
export function pct(context: OrderContext): Order {
  const { random } = context;
  const points = Array.from({ length: random.below(4) }, () => random.below(context.picks));
  const priorities: number[] = [];
  let picks = 0;
  const picked = (task: number): void => {
    if (points.includes(picks++)) priorities[task] = -random.next();
  };
  return byPriority(context, (task) => (priorities[task] ??= random.next()), picked);
}

/** A new priority for a task now and then, so that tasks run in bursts and any step may wait long. */
export function bursts(context: OrderContext): Order {
  const { random } = context;
  const rate = random.among([1, 1, 0.5, 0.2]);
  const priorities: number[] = [];
  const picked = (task: number): void => {
    if (random.chance(rate)) priorities[task] = random.next();
  };
  return byPriority(context, (task) => (priorities[task] ??= random.next()), picked);
}

function primeFrom(least: number): number {
  for (let number = Math.max(least, 2); ; number++) {
    let factor = 2;
    while (factor * factor <= number && number % factor > 0) factor++;
    if (factor * factor > number) return number;
  }
}

/**
 * The tasks take turns, each from a start of its own, so one run alternates two tasks' steps along their whole length.
 * Each start moves by its own stride round a prime, so the lead of one task over another does not repeat within a round.
 */
export function lockstep(context: OrderContext): Order {
  const { nth, stableRandom } = context;
  const prime = primeFrom(context.longestTask);
  const round = Math.floor(nth / prime);
  const starts: number[] = [];
  const startOf = (task: number): number => {
    const random = stableRandom(task, -1 - round);
    const stride = task < prime ? task : random.below(prime);
    return (random.next() * prime + nth * stride) % prime;
  };
  return byPriority(context, (task, picks) => 1 / (1 + (starts[task] ??= startOf(task)) + picks));
}

const divisor = (a: number, b: number): number => (b === 0 ? a : divisor(b, a % b));

/**
 * PCT with a point of its own for every task: each runs up to its point, and they finish in reverse. Runs come in pairs with
 * opposite priorities, and the points move so that no task has the same one twice before it has had them all.
 * So twice a task's length in runs puts every other task's steps between each two of its own.
 */
export function sweep(context: OrderContext): Order {
  const { nth, stableRandom, picksOf } = context;
  const pair = nth >> 1;
  const plans: { point: number; priority: number }[] = [];
  const planOf = (task: number): { point: number; priority: number } => {
    const gaps = Math.max(picksOf(task) - 1, 1);
    const random = stableRandom(task);
    let stride = 1 + random.below(gaps);
    while (divisor(stride, gaps) > 1) stride++;
    const priority = stableRandom(task, pair).next();
    return {
      point: 1 + ((random.below(gaps) + pair * stride) % gaps),
      priority: nth % 2 === 0 ? priority : 1 - priority,
    };
  };
  return byPriority(context, (task, picks) => {
    const { point, priority } = (plans[task] ??= planOf(task));
    return picks < point ? priority : -priority;
  });
}
