// A cost is the internal form of the public `Rate`: how much one start takes from which limiters.
import type { Resource } from '../../core/wait/resource.js';
import type { LimiterState } from './limiter-state.js';

/** What a cost takes from one limiter. */
export interface CostPart {
  readonly limiter: LimiterState;
  readonly weight: number;
}

/** What one start costs. A cost is never empty, and names each limiter once, in the order of the limiters' ids. */
export type Cost = readonly CostPart[];

/** Makes a cost of `parts`, adding up the weights of a limiter that comes twice. With no parts, there is no cost. */
export function sumOfParts(parts: readonly CostPart[]): Cost | undefined {
  if (parts.length < 2) return parts.length === 0 ? undefined : parts;
  const cost: CostPart[] = [];
  for (const part of [...parts].sort((a, b) => a.limiter.id - b.limiter.id)) {
    const same = cost.at(-1)?.limiter === part.limiter ? cost.pop() : undefined;
    cost.push(same === undefined ? part : { limiter: part.limiter, weight: same.weight + part.weight });
  }
  return cost;
}

/** A key for a map. Two costs have the same key if they name the same limiters, whatever their weights. */
export function keyOf(cost: Cost): string {
  return cost.map((part) => part.limiter.id).join();
}

/** The first limiter of a cost. It stands for the whole cost wherever a single limiter is needed. */
export function firstLimiterOf(cost: Cost): LimiterState {
  return (cost[0] as CostPart).limiter;
}

export function needsLimiter(cost: Cost, limiter: LimiterState): boolean {
  return cost.some((part) => part.limiter === limiter);
}

/** Throws if `cost` can never be granted, because a weight is too large or a limiter has been disposed. */
export function checkCost(cost: Cost, operation: string): void {
  for (const part of cost) part.limiter.checkGrantable(part.weight, operation);
}

/** Shows a wait for a cost to error messages and diagnostics, as a wait for all of the cost's limiters. */
export class CostResource implements Resource {
  // The fields are only declared, for the same reason as Waiter's.
  declare readonly parent: LimiterState;
  declare readonly cost: Cost;

  constructor(cost: Cost) {
    this.parent = firstLimiterOf(cost);
    this.cost = cost;
  }

  get label(): string {
    return this.cost.map((part) => part.limiter.label).join(' and ');
  }

  describe(): string {
    if (this.cost.length === 1) return this.parent.describe();
    return this.cost.map((part) => `${part.limiter.label}: ${part.limiter.describe()}`).join('; ');
  }
}
