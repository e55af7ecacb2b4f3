import type { Budget } from './limiter-state.js';

export interface Part {
  readonly budget: Budget;
  readonly weight: number;
}

/** What one start costs. It names each limiter once, in one fixed order, and is never empty. */
export type Demand = readonly Part[];

/** Sums the weights of a limiter that comes twice. */
export function demandFor(parts: readonly Part[]): Demand | undefined {
  if (parts.length < 2) return parts.length === 0 ? undefined : parts;
  const demand: Part[] = [];
  for (const part of [...parts].sort((a, b) => a.budget.id - b.budget.id)) {
    const same = demand.at(-1)?.budget === part.budget ? demand.pop() : undefined;
    demand.push(same === undefined ? part : { budget: part.budget, weight: same.weight + part.weight });
  }
  return demand;
}

/** Equal for demands on the same limiters, whatever their weights. */
export function keyOf(demand: Demand): string {
  return demand.map((part) => part.budget.id).join();
}

export function firstOf(demand: Demand): Budget {
  return (demand[0] as Part).budget;
}

/** Throws unless it could be granted some day. */
export function checkDemand(demand: Demand, verb: string): void {
  for (const { budget, weight } of demand) budget.check(weight, verb);
}
