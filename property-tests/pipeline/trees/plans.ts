// Trees of stages as plain data.
import fc from 'fast-check';
import { command, type CommandOf } from '../../support/model-runner.js';
import { type Pace, paces, record } from '../chains/plans.js';

const small = fc.integer({ min: 1, max: 3 });
const sometimes = <T>(values: fc.Arbitrary<T>) => fc.option(values, { nil: undefined, freq: 2 });
const cycleOf = <T>(values: fc.Arbitrary<T>) => fc.array(values, { minLength: 1, maxLength: 4 });

const calling = {
  /** Each call takes the next of these. */
  moves: cycleOf(
    record({ pace: paces, yields: fc.nat(2), fails: fc.constantFrom(false, false, false, true) }),
  ),
  concurrency: small,
  window: sometimes(fc.constantFrom(1, 2, 5, Infinity)),
  ordered: fc.boolean(),
  /** With `plain` the function takes only its item, and the stage has no key or policy. */
  style: fc.constantFrom('plain', 'plain', 'context', 'key', 'perKey', 'shared perKey'),
  retries: fc.boolean(),
  handlerPace: paces,
};
export type Calls = {
  [K in keyof typeof calling]: (typeof calling)[K] extends fc.Arbitrary<infer T> ? T : never;
};

const stages = [
  command(3, 'map', calling),
  command(2, 'filter', calling),
  command(3, 'flatMap', { ...calling, gives: fc.constantFrom('array', 'generator') }),
  command(3, 'expand', calling),
  command(2, 'batch', { size: small, maxWait: sometimes(fc.nat(3)) }),
  command(1, 'buffer', { size: small }),
  command(1, 'take', { count: fc.nat(6) }),
  command(1, 'nest'),
];
export type StagePlan = CommandOf<typeof stages>;

const leaves = [command(3, 'forEach', calling), command(2, 'loop', { pace: paces })];
export type EndPlan = CommandOf<typeof leaves> | { kind: 'route'; picks: number[][]; branches: LinePlan[] };
export interface LinePlan {
  stages: StagePlan[];
  end: EndPlan;
}

export function linesOf(depth: number): fc.Arbitrary<LinePlan> {
  const route = () =>
    record({
      kind: fc.constant('route'),
      picks: cycleOf(fc.subarray([0, 1])),
      branches: fc.array(linesOf(depth - 1), { minLength: 2, maxLength: 2 }),
    });
  const ends = depth === 0 ? leaves : [...leaves, { weight: 4, arbitrary: route() }];
  return record({
    stages: fc.array(fc.oneof(...stages), { maxLength: 1 + depth }),
    end: fc.oneof(...ends),
  }) as fc.Arbitrary<LinePlan>;
}

export const hasStage = ({ stages: own, end }: LinePlan, kind: string): boolean =>
  own.some((stage) => stage.kind === kind) ||
  (end.kind === 'route' && end.branches.some((branch) => hasStage(branch, kind)));

export interface Plan {
  /** One for each item. */
  source: Pace[];
  line: LinePlan;
  callbackPace: Pace;
  limiter: {
    concurrency: number;
    total: number | undefined;
    rate: { limit: number; interval: number } | undefined;
  };
  /** It comes when the user's code has been entered or left for the `beat`th time. */
  exit:
    | { action: 'abort' | 'fail' | 'break' | 'onSettled' | 'onCheckpoint'; beat: number; delay: Pace }
    | undefined;
}

const anyPlan = {
  source: fc.array(paces, { maxLength: 8, size: 'max' }),
  line: linesOf(2),
  callbackPace: paces,
  limiter: record({
    concurrency: fc.integer({ min: 1, max: 2 }),
    total: sometimes(small),
    rate: sometimes(record({ limit: small, interval: small })),
  }),
  exit: sometimes(
    record({
      action: fc.constantFrom('abort', 'fail', 'break', 'onSettled', 'onCheckpoint'),
      beat: fc.nat(60),
      delay: paces,
    }),
  ),
};

export const plans = record<Plan>(anyPlan);

const readingAhead = command(4, 'flatMap', {
  ...calling,
  moves: cycleOf(record({ pace: paces, yields: fc.nat(5), fails: fc.constant(false) })),
  window: fc.integer({ min: 3, max: 6 }),
  ordered: fc.constant(true),
  gives: fc.constantFrom('array', 'generator'),
});

/** One stage before a slow loop, with items enough to fill its window. */
export const crowdedPlans = record<Plan>({
  ...anyPlan,
  source: fc.constant(Array.from({ length: 8 }, () => undefined)),
  line: record<LinePlan>({
    stages: fc.array(fc.oneof(readingAhead, ...stages.slice(0, 4)), { minLength: 1, maxLength: 1 }),
    end: fc.constant({ kind: 'loop', pace: { ms: 3 } } as EndPlan),
  }),
});
