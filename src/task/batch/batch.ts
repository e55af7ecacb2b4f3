import { isError, plural, wrongType } from '../../core/arguments.js';
import type { Job } from '../../core/job.js';
import { WaitQueue } from '../../core/wait-queue.js';
import { isDoomed } from '../../core/waiter.js';
import type { Demand } from '../../limit/demand.js';

/** One input, and the callers that wait for its result. */
export class Item extends WaitQueue<Item> {
  previous: Item | undefined = undefined;
  next: Item | undefined = undefined;
  batch: Batch | undefined = undefined;
  /** The latest plan whose rate depends on it. */
  plan: Plan | undefined = undefined;
  readonly input: unknown;
  readonly key: unknown;
  readonly weight: number;
  /** When it need wait no longer for others: a time, or with no `maxWait` the number of a turn. */
  readonly due: number;

  constructor(input: unknown, key: unknown, weight: number, due: number) {
    super();
    this.input = input;
    this.key = key;
    this.weight = weight;
    this.due = due;
  }

  /** Whether its last caller is about to leave. */
  get doomed(): boolean {
    return this.size === 1 && isDoomed(this.first);
  }
}

/** A batch that waits for its rate. */
export interface Plan {
  /** The items on which the rate depends. A fixed rate depends on none. */
  readonly items: readonly Item[];
  demand: Demand | undefined;
  /** Whether one of them has left since. */
  stale: boolean;
}

/** One call of the function. */
export interface Batch {
  readonly items: readonly Item[];
  readonly job: Job;
  callers: number;
}

/** Checks what the function gave for `count` inputs. */
export function checkResults(label: string, results: unknown, count: number): readonly unknown[] {
  const name = `the result of the function of ${label}`;
  if (!Array.isArray(results)) throw wrongType(name, `an array of ${plural(count, 'result')}`, results);
  if (results.length === count) return results;
  throw new TypeError(
    `${name} must have one item for each input: ${count} went in, and ${results.length} came out`,
  );
}

/** Gives an item's callers its result. False for an error that nobody was there to hear. */
export function deliver(item: Item, result: unknown): boolean {
  const heard = item.size > 0;
  if (typeof result !== 'object' || !isError(result)) {
    item.grantAll(result);
    return true;
  }
  item.failAll(() => result);
  return heard;
}
