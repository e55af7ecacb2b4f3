// Generates chains of stages, their sources, and the interruptions of a run. All are plain data, so that fast-check can
// shrink and print them.
import * as fc from 'fast-check';
import { command, type CommandOf } from '../../support/model-runner.js';

/** How long the user's code takes: `ms`, and then `microtasks`. With `undefined` it is synchronous. */
export type Duration = { ms: number; microtasks: number } | undefined;

export const record = <T>(fields: { [K in keyof T]: fc.Arbitrary<T[K]> }) =>
  fc.record(fields, { noNullPrototype: true }) as fc.Arbitrary<T>;
type ValueOf<A> = A extends fc.Arbitrary<infer T> ? T : never;
const sometimes = <T>(values: fc.Arbitrary<T>) =>
  fc.oneof(fc.constant(undefined), fc.constant(undefined), values);
const rarely = fc.constantFrom(false, false, false, false, false, true);
const cycleOf = <T>(values: fc.Arbitrary<T>) => fc.array(values, { minLength: 1, maxLength: 4 });
const small = fc.integer({ min: 1, max: 3 });

export const durations: fc.Arbitrary<Duration> = fc.option(
  record({ ms: fc.constantFrom(0, 0, 0, 1, 2, 5), microtasks: fc.nat(7) }),
  { nil: undefined, freq: 3 },
);

const behaviours = record({
  duration: durations,
  /** How many outputs the item becomes. A filter keeps the item unless this is 0. */
  yields: fc.constantFrom(1, 1, 2, 2, 3, 0),
  failures: fc.constantFrom(0, 0, 0, 0, 1, 3),
  /** Whether the call waits for its signal. It does so only in a stage that has a timeout to end the wait. */
  hangs: rarely,
  checksSignal: fc.boolean(),
});
export type ItemBehaviour = ValueOf<typeof behaviours>;

const callFields = {
  behaviours: cycleOf(behaviours),
  concurrency: small,
  ordered: fc.boolean(),
  keys: sometimes(small),
  onError: sometimes(record({ duration: durations })),
  retry: sometimes(record({ attempts: small, backoff: fc.nat(2) })),
  rate: sometimes(record({ limit: small, interval: small })),
  timeout: rarely,
};
export type CallFields = { [K in keyof typeof callFields]: ValueOf<(typeof callFields)[K]> };

const stages = [
  command(3, 'map', callFields),
  command(2, 'filter', callFields),
  command(2, 'tap', callFields),
  command(3, 'flatMap', { ...callFields, gives: fc.constantFrom('array', 'generator', 'async generator') }),
  command(2, 'batch', { size: small, maxWait: sometimes(fc.nat(3)) }),
  command(2, 'buffer', { size: small }),
  command(1, 'take', { count: fc.nat(8) }),
  command(2, 'through', {
    behaviours: cycleOf(behaviours),
    leavesAfter: sometimes(fc.integer({ min: 1, max: 8 })),
  }),
];
/** `unbatch` is never generated: it hides where the batches of a `batch` were cut. */
export type StagePlan = CommandOf<typeof stages> | { kind: 'unbatch' };

const ends = [
  command(3, 'for await', { durations: cycleOf(durations) }),
  command(3, 'forEach', callFields),
  command(1, 'reduce', { durations: cycleOf(durations) }),
  command(2, 'into', { capacity: fc.nat(2), durations: cycleOf(durations) }),
  command(1, 'toArray'),
];
export type EndPlan = CommandOf<typeof ends>;

export type SourceKind = 'array' | 'generator' | 'async generator' | 'channel' | 'callback';
export const sourcesOf = (kinds: SourceKind[], maxLength: number) =>
  record({
    kind: fc.constantFrom(...kinds),
    /** One for each item. */
    durations: fc.array(durations, { maxLength, size: 'max' }),
    capacity: fc.nat(2),
    /** Whether it ends with an error. */
    fails: rarely,
  });
export type SourcePlan = ValueOf<ReturnType<typeof sourcesOf>>;
export const PULLED: SourceKind[] = ['array', 'generator', 'async generator', 'channel'];

export const chainsOf = (maxLength: number) =>
  fc.array(fc.oneof(...stages), { maxLength }) as fc.Arbitrary<StagePlan[]>;
export const anyEnds = fc.oneof(...ends) as fc.Arbitrary<EndPlan>;
/** A `toArray` that fails does not say which items it had. */
export const openEnds = anyEnds.filter(({ kind }) => kind !== 'toArray');

/**
 * Something that is done to a run, `delay` after the user's code has reached the mark numbered `mark`: see
 * `ChainRun.mark`.
 */
export interface Interruption {
  readonly action: 'abort' | 'break' | 'fail' | 'pause' | 'spendSlice';
  readonly mark: number;
  readonly delay: Duration;
  /** How long a pause lasts. */
  readonly length: Duration;
}

const interruptionsOf = (...actions: Interruption['action'][]) =>
  record<Interruption>({
    action: fc.constantFrom(...actions),
    mark: fc.oneof(fc.nat(10), fc.nat(40)),
    delay: durations,
    length: durations,
  });

export const pauses = fc.array(interruptionsOf('pause'), { maxLength: 5 });
export const exits = fc.array(interruptionsOf('abort', 'break', 'fail'), { minLength: 1, maxLength: 2 });
/** Rare, because using up a time slice takes real time. */
export const spentSlices = fc.oneof(
  { weight: 29, arbitrary: fc.constant<Interruption[]>([]) },
  { weight: 1, arbitrary: interruptionsOf('spendSlice').map((interruption) => [interruption]) },
);
