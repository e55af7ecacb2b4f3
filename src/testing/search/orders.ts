// The ways in which a search can order a run's steps. Each order finds a kind of bug that the others seldom reach.
import type { Step } from '../run/step.js';
import { type Random, spread } from './random.js';

/** Picks the next step, as `ScheduleStrategy.pick` does. */
export type Order = (options: readonly Step[], ready: number) => number;

export interface OrderContext {
  readonly random: Random;
  /** How many runs of the search have used this kind of order before. */
  readonly nth: number;
  /** Gives the same numbers in every run of a search, for the same `parts`. An order uses it to plan across runs. */
  readonly stableRandom: (...parts: number[]) => Random;
  /** How many picks to expect in the whole run, for one task, and for the longest task. */
  readonly picks: number;
  readonly picksOf: (task: number) => number;
  readonly longestTask: number;
  /** Whether a timer may fire ahead of a step that is ready, as it does when I/O is slow. */
  readonly slow: boolean;
}

/** Picks any ready step with equal probability. */
export function uniform({ random, slow }: Pick<OrderContext, 'random' | 'slow'>): Order {
  const timerRate = slow ? random.among([0.05, 0.2, 0.5]) : 0;
  return (options, ready) =>
    ready === 0 || (ready < options.length && random.chance(timerRate))
      ? ready + random.below(options.length - ready)
      : random.below(ready);
}

/** The natural order, except that a few steps are delayed while several others overtake them. */
export function delays({ random, picks, slow }: OrderContext): Order {
  const rate = Math.min(random.among([1, 2, 6, 30]) / picks, 0.5);
  const delaysLeft = new Map<Step, number>();
  return (options, ready) => {
    const last = (slow || ready === 0 ? options.length : ready) - 1;
    for (let at = 0; at < last; at++) {
      const step = options[at] as Step;
      const left = delaysLeft.get(step) ?? (random.chance(rate) ? random.among([1, 2, 3, 6, 20, 200]) : 0);
      delaysLeft.set(step, Math.max(left - 1, 0));
      if (left === 0) return at;
    }
    return last;
  };
}

/** The natural order, except that one step waits until nothing else can run. */
export function holdOne({ nth, stableRandom, picks }: OrderContext): Order {
  let until = Math.floor(spread(nth, stableRandom().next()) * picks);
  let held: Step | undefined;
  return (options) => {
    if (until-- === 0) held = options[0];
    return options[0] === held ? 1 : 0;
  };
}

/** Runs the task with the highest priority. `priorityOf` is told how often the task has been picked so far. */
function byPriority(
  { random, slow }: OrderContext,
  priorityOf: (task: number, picks: number) => number,
  picked?: (task: number) => void,
): Order {
  const counts: number[] = [];
  const timers = new Map<Step, number>();
  const priority = (step: Step, waits: boolean): number => {
    if (!waits) return priorityOf(step.task, counts[step.task] ?? 0);
    // A task's timeout must be able to fire either before or after the task's own yield. So a timer gets a random
    // priority of its own, and does not use its task's.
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

/**
 * Probabilistic concurrency testing (Burckhardt and others, 2010). Each task gets a random priority. At up to three
 * random points, the running task's priority drops below all the others.
 */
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

/** Gives the running task a new random priority now and then. So tasks run in bursts, and any step may wait a long time. */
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
 * Finds bugs in which two tasks must alternate at one particular place. Each task gets a head start, and then the tasks
 * take turns, so one run alternates their steps along their whole length. From run to run, each head start moves by a
 * stride of its own, modulo a prime. The lead of one task over another therefore takes every value before any repeats.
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

const greatestCommonDivisor = (a: number, b: number): number =>
  b === 0 ? a : greatestCommonDivisor(b, a % b);

/**
 * Finds bugs in which one task must run between two particular steps of another. Each task runs up to a stopping point
 * of its own, and then the tasks finish in reverse order. Runs come in pairs with opposite priorities, and a task's
 * point takes every position before any repeats. So after twice as many runs as a task has steps, every other task has
 * run between each two of that task's steps.
 */
export function sweep(context: OrderContext): Order {
  const { nth, stableRandom, picksOf } = context;
  const pair = nth >> 1;
  const plans: { point: number; priority: number }[] = [];
  const planOf = (task: number): { point: number; priority: number } => {
    const gaps = Math.max(picksOf(task) - 1, 1);
    const random = stableRandom(task);
    let stride = 1 + random.below(gaps);
    while (greatestCommonDivisor(stride, gaps) > 1) stride++;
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
