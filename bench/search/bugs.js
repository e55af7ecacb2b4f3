// Tasks of equal length, with a bug that shows only when some of their steps come in a certain order.
import fc from 'fast-check';

/** Each gives the steps of the tasks `a` and `b` that must come in this order. `i` and `j` are fractions. */
const SHAPES = {
  // `b` begins to use something only after `a` has finished with it.
  1: (a, b, i, j, steps) => [
    [a, steps - 1 - Math.floor((i * steps) / 5)],
    [b, Math.floor((j * steps) / 5)],
  ],
  // `b` gets in between two steps of `a`.
  2: (a, b, i, j, steps) => SHAPES[3](a, b, i, j, steps).slice(0, 3),
  // Each gets in between two steps of the other.
  3(a, b, i, j, steps) {
    const [first, second] = [i, j].map((share) => Math.floor(share * (steps - 1)));
    return [
      [a, first],
      [b, second],
      [a, first + 1],
      [b, second + 1],
    ];
  },
};

const ascends = (numbers) => numbers.every((number, at) => at === 0 || numbers[at - 1] < number);

/** The bug of one seed. It never shows when the tasks simply take turns, so no first run finds it for nothing. */
export function bugOf({ tasks, steps, depth }, seed) {
  const share = fc.nat(999).map((thousandths) => thousandths / 1000);
  const pair = fc.uniqueArray(fc.nat(tasks - 1), { minLength: 2, maxLength: 2 });
  const chains = fc
    .noBias(fc.tuple(pair, share, share))
    .map(([[a, b], i, j]) => SHAPES[depth](a, b, i, j, steps))
    .filter((chain) => !ascends(chain.map(([task, step]) => step * tasks + task)));
  const [chain] = fc.sample(chains, { seed, numRuns: 1 });

  /** `wait(task)` stands for I/O. It resolves with whether the bug showed. */
  return async function run(wait) {
    const times = Array.from({ length: tasks }, () => []);
    let clock = 0;
    await Promise.all(
      times.map(async (own, task) => {
        while (own.length < steps) {
          await wait(task);
          own.push(clock++);
        }
      }),
    );
    return ascends(chain.map(([task, step]) => times[task][step]));
  };
}
