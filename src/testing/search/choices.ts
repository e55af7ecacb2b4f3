import type { Choice, ChoiceKind } from '../run/step.js';
import type { Chance } from './chance.js';

/** The share of the fine answers, which are so many that they would crowd out the others. */
const FINE = 0.6;

/** What the natural run was like. */
export interface Size {
  readonly steps: number;
  readonly operations: number;
}

export interface Choices {
  readonly choose: (choice: Choice) => number;
  /** How many steps the run is likely to take. */
  readonly steps: number;
}

/**
 * Answers one run's choices. Each kind leaves its usual answer at a rate drawn for the run, and often at none,
 * since most bugs need one thing to go wrong and the rest to go right. At most `room` steps are added.
 */
export function choicesOf(chance: Chance, natural: Size, room: number): Choices {
  const operations = natural.operations + 1;
  const spend = Math.min(
    chance.among([0, 0, 0, 1 / operations, 3 / operations, 0.3, 1, 1]),
    room / operations,
  );
  const steps = natural.steps + spend * operations;
  const rates: Partial<Record<ChoiceKind, number>> = {
    spend,
    part: chance.among([0, 0.5, 1, 1]),
    drift: chance.among([0, 0, 0.1, 0.4, 1]),
    fail: chance.among([0, 0.03, 0.1, 0.3, 0.7]),
    abort: chance.among([0, 0.5, 1, 2, 4]) / (steps + 2),
  };
  return {
    steps,
    choose({ kind, count, coarse }) {
      const rate = rates[kind];
      if (rate === undefined) return chance.below(count);
      if (rate === 0 || !chance.odds(rate)) return 0;
      return count > coarse && chance.odds(FINE)
        ? coarse + chance.below(count - coarse)
        : 1 + chance.below(coarse - 1);
    },
  };
}
