import type { LimiterState } from './limiter-state.js';

export interface Part {
  readonly budget: LimiterState;
  readonly weight: number;
}

/** What one start costs. It names each limiter once, in one fixed order, and is never empty. */
export type Cost = readonly Part[];

/** Sums the weights of a limiter that comes twice. */
export function sumOfParts(parts: readonly Part[]): Cost | undefined {
  if (parts.length < 2) return parts.length === 0 ? undefined : parts;
  const cost: Part[] = [];
  for (const part of [...parts].sort((a, b) => a.budget.id - b.budget.id)) {
    const same = cost.at(-1)?.budget === part.budget ? cost.pop() : undefined;
    cost.push(same === undefined ? part : { budget: part.budget, weight: same.weight + part.weight });
  }
  return cost;
}

/** Equal for demands on the same limiters, whatever their weights. */
export function keyOf(cost: Cost): string {
  return cost.map((part) => part.budget.id).join();
}

export function firstOf(cost: Cost): LimiterState {
  return (cost[0] as Part).budget;
}

/** Throws unless it could be granted some day. */
export function checkCost(cost: Cost, operation: string): void {
  for (const { budget, weight } of cost) budget.check(weight, operation);
}
