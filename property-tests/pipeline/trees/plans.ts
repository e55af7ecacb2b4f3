// Generates trees of stages. They are plain data, so that fast-check can shrink and print them.
import * as fc from 'fast-check';
import { command, type CommandOf } from '../../support/model-runner.js';
import { type Duration, durations, record } from '../chains/plans.js';

const small = fc.integer({ min: 1, max: 3 });
const sometimes = <T>(values: fc.Arbitrary<T>) => fc.option(values, { nil: undefined, freq: 2 });
const cycleOf = <T>(values: fc.Arbitrary<T>) => fc.array(values, { minLength: 1, maxLength: 4 });

const callFields = {
  /** Each call takes the next of these. */
  behaviours: cycleOf(
    record({ duration: durations, yields: fc.nat(2), fails: fc.constantFrom(false, false, false, true) }),
  ),
  concurrency: small,
  window: sometimes(fc.constantFrom(1, 2, 5, Infinity)),
  ordered: fc.boolean(),
  /** With `plain` the function takes only its item, and the stage has no key or policy. */
  style: fc.constantFrom('plain', 'plain', 'context', 'key', 'perKey', 'shared perKey'),
  retries: fc.boolean(),
  handlerDuration: durations,
};
export type CallFields = {
  [K in keyof typeof callFields]: (typeof callFields)[K] extends fc.Arbitrary<infer T> ? T : never;
};

const stages = [
  command(3, 'map', callFields),
  command(2, 'filter', callFields),
  command(3, 'flatMap', { ...callFields, gives: fc.constantFrom('array', 'generator') }),
  command(3, 'expand', callFields),
  command(2, 'batch', { size: small, maxWait: sometimes(fc.nat(3)) }),
  command(1, 'buffer', { size: small }),
  command(1, 'take', { count: fc.nat(6) }),
  command(1, 'nest'),
];
export type StagePlan = CommandOf<typeof stages>;

const leaves = [command(3, 'forEach', callFields), command(2, 'loop', { duration: durations })];
export type EndPlan = CommandOf<typeof leaves> | { kind: 'route'; picks: number[][]; branches: BranchPlan[] };
export interface BranchPlan {
  stages: StagePlan[];
  end: EndPlan;
}

export function branchesOf(depth: number): fc.Arbitrary<BranchPlan> {
  const route = () =>
    record({
      kind: fc.constant('route'),
      picks: cycleOf(fc.subarray([0, 1])),
      branches: fc.array(branchesOf(depth - 1), { minLength: 2, maxLength: 2 }),
    });
  const ends = depth === 0 ? leaves : [...leaves, { weight: 4, arbitrary: route() }];
  return record({
    stages: fc.array(fc.oneof(...stages), { maxLength: 1 + depth }),
    end: fc.oneof(...ends),
  }) as fc.Arbitrary<BranchPlan>;
}

export const hasStage = ({ stages: own, end }: BranchPlan, kind: string): boolean =>
  own.some((stage) => stage.kind === kind) ||
  (end.kind === 'route' && end.branches.some((branch) => hasStage(branch, kind)));

export interface Plan {
  /** One for each item. */
  source: Duration[];
  branch: BranchPlan;
  callbackDuration: Duration;
  limiter: {
    concurrency: number;
    total: number | undefined;
    rate: { limit: number; interval: number } | undefined;
  };
  /** The exit comes when the user's code has been entered or left `mark` times. */
  exit:
    | { action: 'abort' | 'fail' | 'break' | 'onSettled' | 'onCheckpoint'; mark: number; delay: Duration }
    | undefined;
}

const anyPlan = {
  source: fc.array(durations, { maxLength: 8, size: 'max' }),
  branch: branchesOf(2),
  callbackDuration: durations,
  limiter: record({
    concurrency: fc.integer({ min: 1, max: 2 }),
    total: sometimes(small),
    rate: sometimes(record({ limit: small, interval: small })),
  }),
  exit: sometimes(
    record({
      action: fc.constantFrom('abort', 'fail', 'break', 'onSettled', 'onCheckpoint'),
      mark: fc.nat(60),
      delay: durations,
    }),
  ),
};

export const plans = record<Plan>(anyPlan);

const readingAhead = command(4, 'flatMap', {
  ...callFields,
  behaviours: cycleOf(record({ duration: durations, yields: fc.nat(5), fails: fc.constant(false) })),
  window: fc.integer({ min: 3, max: 6 }),
  ordered: fc.constant(true),
  gives: fc.constantFrom('array', 'generator'),
});

/** One stage before a slow loop, with items enough to fill its window. */
export const fullWindowPlans = record<Plan>({
  ...anyPlan,
  source: fc.constant(Array.from({ length: 8 }, () => undefined)),
  branch: record<BranchPlan>({
    stages: fc.array(fc.oneof(readingAhead, ...stages.slice(0, 4)), { minLength: 1, maxLength: 1 }),
    end: fc.constant({ kind: 'loop', duration: { ms: 3 } } as EndPlan),
  }),
});
