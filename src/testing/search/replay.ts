// Turns a list of deviations back into a strategy, and writes such a list as the `path` of a failure.
import type { Plan, ScenarioRun } from '../run/run.js';
import type { Decision, Deviation, ScheduleStrategy } from '../run/step.js';

/**
 * In a changed schedule, the step that a delayed step waits for may never come. So the delay ends anyway after twice
 * its original length, plus this many steps.
 */
const EXTRA_PATIENCE = 200;

/** The natural order with `deviations`. `keyOf` matches them to decisions, and `isHeld` says whether a delay still lasts. */
function following(
  deviations: readonly Deviation[],
  keyOf: (decision: Decision) => number,
  isHeld: (deviation: Deviation, waited: number, ran: ReadonlySet<number>) => boolean,
): ScheduleStrategy {
  const byKey = new Map(deviations.map((deviation) => [keyOf(deviation), deviation]));
  const ran = new Set<number>();
  return {
    pick(options, _, { steps }) {
      const free = options.findIndex((step) => {
        const deviation = byKey.get(keyOf(step));
        return deviation === undefined || !isHeld(deviation, steps - step.madeAt, ran);
      });
      const index = Math.max(free, 0);
      ran.add((options[index] as Decision).id);
      return index;
    },
    choose: (choice) => Math.min(byKey.get(keyOf(choice))?.amount ?? 0, choice.count - 1),
  };
}

/** Repeats exactly the run that had these deviations. */
export function repeating(deviations: readonly Deviation[]): ScheduleStrategy {
  return following(
    deviations,
    ({ serial }) => serial,
    ({ amount }, waited) => waited < amount,
  );
}

/** Follows deviations that come from a different run, as far as they still apply. */
export function resembling(deviations: readonly Deviation[]): ScheduleStrategy {
  return following(
    deviations,
    ({ id }) => id,
    ({ amount, after }, waited, ran) =>
      after === undefined ? waited < amount : !ran.has(after) && waited < 2 * amount + EXTRA_PATIENCE,
  );
}

export const PATH = /^\d+(:\d+)*(@-?\d+)?$/;

/**
 * A path is the number of the run, and then the serial number and amount of each deviation. If the run read the clock,
 * its failure may depend on the date, so the path ends with `@` and the time at which the run started.
 */
export function pathOf({ plan, scheduler, settings }: ScenarioRun): string {
  const numbers = scheduler.decisions.deviations.flatMap(({ serial, amount }) => [serial, amount]);
  const schedule = [plan.run, ...numbers].join(':');
  return scheduler.clock.wasRead ? `${schedule}@${Math.floor(settings.epoch)}` : schedule;
}

export function epochOf(path: string | undefined): number | undefined {
  const epoch = path?.split('@')[1];
  return epoch === undefined ? undefined : Number(epoch);
}

export function planOf(path: string): Plan {
  const [schedule = ''] = path.split('@');
  const [run = 0, ...numbers] = schedule.split(':').map(Number);
  const deviations = numbers.flatMap((serial, at) =>
    at % 2 === 0 ? [{ serial, id: 0, amount: numbers[at + 1] ?? 0 }] : [],
  );
  return { run, strategy: repeating(deviations) };
}

/**
 * Users may have saved a path that is only the number of a run, and stands for the schedule that the search makes in that
 * run. To reach such a schedule, the search needs this many runs.
 */
export function runsToReach(path: string | undefined): number {
  return path !== undefined && /^\d+$/.test(path) ? Number(path) + 1 : 0;
}
