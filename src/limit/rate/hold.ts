// What becomes of a demand that is held: it is given back, or spent at once, or spent by a task that starts and finishes.
import type { Cost } from './cost.js';
import { changed, serve, unhold } from './scheduler.js';

export function giveBack(cost: Cost): void {
  unhold(cost);
  serve();
}

export function spend(cost: Cost): void {
  started(cost);
  finished(cost);
}

/** Called after the task's synchronous part, so that no clock it read there can see a window broken. */
export function started(cost: Cost): void {
  spendWhere(cost, false);
}

export function finished(cost: Cost): void {
  spendWhere(cost, true);
}

function spendWhere(cost: Cost, fromFinish: boolean): void {
  for (const { budget, weight } of cost) {
    if (budget.fromFinish !== fromFinish) continue;
    budget.spendHeld(weight);
    changed(budget);
  }
}
