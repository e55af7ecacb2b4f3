// A schedule is the natural order with a few things held back. That is small to generate, and shrinks by leaving
// out the setbacks that do not matter.
import type FastCheck from 'fast-check';

/** How one resumption, yield or timer is held back. */
export interface Setback {
  /** How many later ones may overtake it. Bounded, so that a loop that polls for it still ends. */
  readonly places: number;
  /** For a yield: how many timers fire before it, as they would during slow I/O. */
  readonly timers: number;
}

/** Each setback with where it applies, as a share of the run, so that a replay path does not depend on the run's length. */
export type Schedule = readonly (readonly [share: number, setback: Setback])[];

const SHARES = 2 ** 20;
const SETBACKS: Setback[] = [
  ...[1, 2, 3, 6, 20, 200].map((places) => ({ places, timers: 0 })),
  ...[1, 3].map((timers) => ({ places: 200, timers })),
];

export function schedules(fc: typeof FastCheck): FastCheck.Arbitrary<Schedule> {
  const share = fc.noBias(fc.noShrink(fc.nat(SHARES - 1)));
  const entry = fc.tuple(share, fc.noBias(fc.constantFrom(...SETBACKS)));
  // Most races need one or two setbacks and little else in their way. Some need many.
  return fc.oneof(
    ...[3, 12, 60].map((maxLength) => fc.noBias(fc.array(entry, { minLength: 0, maxLength, size: 'max' }))),
  );
}

/** The setbacks by the number of the decision that they apply to. `decisions` is how many the natural run makes. */
export function placeSetbacks(schedule: Schedule, decisions: number): Map<number, Setback> {
  // Another order can take a longer way.
  const span = decisions * 1.25 + 2;
  return new Map(schedule.map(([share, setback]) => [Math.floor((share / SHARES) * span), setback]));
}
