import { isError, plural, wrongType } from '../../core/arguments.js';
import type { Job } from '../../core/run/job.js';
import { List } from '../../core/collections/list.js';
import { isCancelPending, type Waiter } from '../../core/wait/waiter.js';
import type { Cost } from '../../limit/rate/cost.js';

/** One input, and the callers that wait for its result. */
export interface Item {
  previous: Item | undefined;
  next: Item | undefined;
  batch: Batch | undefined;
  /** The latest plan whose rate depends on it. */
  plan: Plan | undefined;
  readonly callers: List<Waiter<Item>>;
  readonly input: unknown;
  readonly key: unknown;
  readonly weight: number;
  /** When it need wait no longer for others: a time, or with no `maxWait` the number of a turn. */
  readonly due: number;
}

export function newItem(input: unknown, key: unknown, weight: number, due: number): Item {
  const callers = new List<Waiter<Item>>();
  return {
    previous: undefined,
    next: undefined,
    batch: undefined,
    plan: undefined,
    callers,
    input,
    key,
    weight,
    due,
  };
}

export function isWanted({ callers }: Item): boolean {
  return callers.size > 0;
}

/** Whether its last caller is about to leave. */
export function isLeaving({ callers }: Item): boolean {
  return callers.size === 1 && isCancelPending(callers.first);
}

export function failCallers({ callers }: Item, errorFor: () => unknown): void {
  while (callers.first !== undefined) callers.first.fail(errorFor());
}

/** A batch that waits for its rate. */
export interface Plan {
  /** The items on which the rate depends. A fixed rate depends on none. */
  readonly items: readonly Item[];
  cost: Cost | undefined;
  /** Whether one of them has left since. */
  outdated: boolean;
}

/** One call of the function. */
export interface Batch {
  previous: Batch | undefined;
  next: Batch | undefined;
  readonly items: readonly Item[];
  readonly job: Job;
  callers: number;
}

/** Checks what the function gave for `count` inputs. */
export function checkResults(label: string, results: unknown, count: number): readonly unknown[] {
  if (Array.isArray(results) && results.length === count) return results;
  const name = `the result of the function of ${label}`;
  if (!Array.isArray(results)) throw wrongType(name, `an array of ${plural(count, 'result')}`, results);
  throw new TypeError(
    `${name} must have one item for each input: ${count} went in, and ${results.length} came out`,
  );
}

/** Gives an item's callers its result. False for an error that nobody was there to hear. */
export function deliver(item: Item, result: unknown): boolean {
  if (typeof result === 'object' && isError(result)) return deliverError(item, result);
  const { callers } = item;
  while (callers.first !== undefined) callers.first.grant(result);
  return true;
}

// Apart from `deliver`, so that a result allocates no closure scope.
function deliverError(item: Item, error: unknown): boolean {
  const heard = isWanted(item);
  failCallers(item, () => error);
  return heard;
}
