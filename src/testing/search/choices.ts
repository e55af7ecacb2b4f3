// Answers the choices of one run of a search, such as whether a call fails or a process crashes.
//
// Most bugs need one thing to go wrong and everything else to go right. So each run draws its own rate for each kind of
// deviation, and that rate is often zero.
import type { Choice, ChoiceKind } from '../run/step.js';
import { durationAt, latencyAnswer } from './latencies.js';
import type { Random } from './random.js';

/** How often a latency is an arbitrary duration, and not one of the standard durations. */
const ARBITRARY_LATENCY_RATE = 0.6;
const HIGHEST_CRASH_RATE = 0.4;

/** The size of the natural run. */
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
 * `random` decides how the run is ordered, and `faultRandom` decides its crashes and which replies share a tick. The
 * two are separate so that trying those faults does not change which orders a search tries. Each time that the run
 * spends the time slice, it gains a step, and `room` is the most steps that it should gain in that way.
 */
export function choicesOf(
  random: Random,
  faultRandom: Random,
  natural: Size,
  room: number,
  mayShareTicks: boolean,
): Choices {
  const operations = natural.operations + 1;
  const spend = Math.min(
    random.among([0, 0, 0, 1 / operations, 3 / operations, 0.3, 1, 1]),
    room / operations,
  );
  const steps = natural.steps + spend * operations;
  const rates: Partial<Record<ChoiceKind, number>> = { spend, resumeAlone: random.among([0, 0.5, 1, 1]) };
  rates.latency = random.among([0, 0, 0.1, 0.4, 1]);
  rates.lateness = rates.latency;
  rates.fail = random.among([0, 0.03, 0.1, 0.3, 0.7]);
  rates.abort = random.among([0, 0.5, 1, 2, 4]) / (steps + 2);
  const sameTickRate = mayShareTicks ? faultRandom.among([0.15, 0.5, 0.5, 0.9]) : 0;
  let crashRate = Math.min(faultRandom.among([0, 0.5, 1, 2, 4]) / (steps + 2), HIGHEST_CRASH_RATE);

  function chooseCrash(): number {
    if (!faultRandom.chance(crashRate)) return 0;
    // A scenario may restart a process until it returns. Each crash makes the next less likely, so that such a loop ends.
    crashRate *= 0.75;
    return 1;
  }

  function choose(choice: Choice): number {
    const { kind, count, coarse, probability } = choice;
    if (probability !== undefined) return Number(random.chance(probability));
    if (kind === 'crash') return chooseCrash();
    if (kind === 'sameTick') return Number(faultRandom.chance(sameTickRate));
    const rate = rates[kind];
    if (rate === undefined) return random.below(count);
    if (rate === 0 || !random.chance(rate)) return 0;
    if (kind === 'latency' && random.chance(ARBITRARY_LATENCY_RATE))
      return latencyAnswer(durationAt(random.next()), choice);
    return coarse < 2 ? 0 : 1 + random.below(coarse - 1);
  }

  return { steps, choose };
}
