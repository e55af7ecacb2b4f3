// A schedule is the natural order with a few deviations. That is short to write down, and shrinks by leaving some out.
import type { Decision, Deviation, Strategy } from '../run/step.js';
import type { Plan, Trial } from '../run/trial.js';

/** How much longer than before a step waits for one that may no longer come. */
const SLACK = 200;

function following(
  deviations: readonly Deviation[],
  keyOf: (decision: Decision) => number,
  isHeld: (deviation: Deviation, waited: number, ran: ReadonlySet<number>) => boolean,
): Strategy {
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

/** Repeats the run that had just these deviations. */
export function repeating(deviations: readonly Deviation[]): Strategy {
  return following(
    deviations,
    ({ serial }) => serial,
    ({ amount }, waited) => waited < amount,
  );
}

/** Keeps what it can of deviations that are from another run. */
export function resembling(deviations: readonly Deviation[]): Strategy {
  return following(
    deviations,
    ({ id }) => id,
    ({ amount, after }, waited, ran) =>
      after === undefined ? waited < amount : !ran.has(after) && waited < 2 * amount + SLACK,
  );
}

export const PATH = /^\d+(:\d+)*$/;

/** The number of the run, and then each deviation's place and amount. */
export function pathOf({ plan, scheduler }: Trial): string {
  const numbers = scheduler.decisions.deviations.flatMap(({ serial, amount }) => [serial, amount]);
  return [plan.run, ...(numbers.length === 0 && plan.run > 0 ? [0] : numbers)].join(':');
}

export function planOf(path: string): Plan {
  const [run = 0, ...numbers] = path.split(':').map(Number);
  const deviations = numbers.flatMap((serial, at) =>
    at % 2 === 0 ? [{ serial, id: 0, amount: numbers[at + 1] ?? 0 }] : [],
  );
  return { run, strategy: repeating(deviations) };
}
