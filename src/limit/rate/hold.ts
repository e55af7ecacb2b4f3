// What becomes of a demand that is held: it is given back, or spent at once, or spent by a task that starts and finishes.
import type { Demand } from './cost.js';
import { changed, serve, unhold } from './scheduler.js';

export function giveBack(demand: Demand): void {
  unhold(demand);
  serve();
}

export function spend(demand: Demand): void {
  started(demand);
  finished(demand);
}

/** Called after the task's synchronous part, so that no clock it read there can see a window broken. */
export function started(demand: Demand): void {
  spendWhere(demand, false);
}

export function finished(demand: Demand): void {
  spendWhere(demand, true);
}

function spendWhere(demand: Demand, fromFinish: boolean): void {
  for (const { budget, weight } of demand) {
    if (budget.fromFinish !== fromFinish) continue;
    budget.spendHeld(weight);
    changed(budget);
  }
}
