// Checks `merge`, `zip`, `latest` and `fromCallback`. The combinators read random sources at random speeds, and their
// output is compared with the sources' items. `fromCallback` is compared with an array that serves as its queue.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { fromCallback, latest, merge, zip } from 'millrace';
import { test } from 'vitest';
import { flush, range, track, type Tracked, useFakeTime } from '../../test/support/async.js';
import { command, type CommandOf, comparableError } from '../support/model-runner.js';
import { itemsOf } from './chains/model.js';
import {
  chainsOf,
  spentSlices,
  exits,
  openEnds,
  durations,
  pauses,
  PULLED,
  record,
  type SourcePlan,
  sourcesOf,
} from './chains/plans.js';
import { sourceFor } from './chains/sources.js';
import { runTo, withStages } from './chains/stages.js';
import { ABORTED, FATAL, SOURCE_FAILED, ChainRun } from './chains/run.js';
import { settings } from '../support/settings.js';

useFakeTime();

const COMBINATORS = { merge, zip, latest, fromCallback: (only: any) => only };
type Kind = keyof typeof COMBINATORS;

const inputs = fc.array(sourcesOf([...PULLED, 'callback'], 5), { minLength: 1, maxLength: 3 });
const prefixOf = (index: number) => 'abc'[index]!;

function combine(run: ChainRun, kind: Kind, plans: SourcePlan[]): AsyncIterable<unknown> {
  if (kind === 'latest') run.tracker.repeated = new Set();
  const sources = plans.map((plan, index) => sourceFor(run, plan, prefixOf(index)));
  return (COMBINATORS[kind] as (...all: unknown[]) => AsyncIterable<unknown>)(...sources);
}

/** Reads a combination to its end. `check` gets what came out, each source's items, and whether it failed. */
const checkCombinator = (
  kind: Kind,
  check: (got: any[], lists: unknown[][], failed: boolean, plans: SourcePlan[]) => void,
) =>
  fc.assert(
    fc.asyncProperty(
      inputs,
      fc.array(durations, { minLength: 1, maxLength: 3 }),
      spentSlices,
      async (plans, reading, interruptions) => {
        const { finished, error, lost } = await ChainRun.execute(interruptions, (run) =>
          runTo(run, run.pipelineOver(combine(run, kind, plans)), {
            kind: 'for await',
            durations: reading,
          }),
        );
        if (error !== undefined) same([error, plans.some(({ fails }) => fails)], [SOURCE_FAILED, true]);
        const lists = plans.map((plan, index) => itemsOf(plan, prefixOf(index)));
        check(finished, lists, error !== undefined, plans);
        same(lost, []);
      },
    ),
    settings,
  );

test("merge gives each source's items in order, and all of them unless one fails", () =>
  checkCombinator('merge', (got, lists, failed, plans) => {
    same(
      failed,
      plans.some(({ fails }) => fails),
    );
    const itemsBySource = lists.map((list) => got.filter((item) => list.includes(item)));
    same(
      itemsBySource,
      failed ? lists.map((list, index) => list.slice(0, itemsBySource[index]!.length)) : lists,
    );
    if (failed)
      ok(
        plans.some(
          ({ fails, durations }, index) => fails && itemsBySource[index]!.length === durations.length,
        ),
        'an error overtook its items',
      );
  }));

test('zip gives a tuple for each item of its shortest source', () =>
  checkCombinator('zip', (got, lists, failed, plans) => {
    const length = Math.min(...lists.map((list) => list.length));
    same(
      got,
      range(length).map((index) => lists.map((list) => list[index])),
    );
    // When two sources are as short, either's end may come first.
    ok(
      plans.some(({ fails, durations }) => durations.length === length && fails === failed),
      'it ended as no shortest source did',
    );
  }));

test('each tuple of latest differs from the one before by the next item of one source', () =>
  checkCombinator('latest', (got: unknown[][], lists, failed, plans) => {
    if (lists.some((list) => list.length === 0)) return same(got, []);
    same(
      failed,
      plans.some(({ fails }) => fails),
    );
    const places = got.map((tuple) => tuple.map((item, index) => lists[index]!.indexOf(item)));
    for (const [count, place] of places.entries()) {
      const before = places[count - 1] ?? lists.map(() => 0);
      const steps = place.map((at, index) => at - before[index]!).filter((step) => step !== 0);
      same(steps, count === 0 ? [] : [1]);
    }
    if (!failed)
      same(
        got.at(-1),
        lists.map((list) => list.at(-1)),
      );
  }));

test.each<Kind>(['merge', 'zip', 'latest', 'fromCallback'])(
  'a pipeline that ends early accounts for every item that it took from %s',
  async (kind) => {
    const plans = record({
      sources: kind === 'fromCallback' ? sourcesOf(['callback'], 8).map((only) => [only]) : inputs,
      // The tuples of `latest` share items, which the tracker can follow only while the tuples stay whole.
      chain: chainsOf(2).map((chain) => chain.filter((stage) => kind !== 'latest' || stage.kind !== 'batch')),
      end: openEnds,
    });
    await fc.assert(
      fc.asyncProperty(
        plans,
        exits,
        pauses,
        spentSlices,
        async ({ sources, chain, end }, ...interruptions) => {
          const { error, lost } = await ChainRun.execute(interruptions.flat(), (run) =>
            runTo(run, withStages(run, run.pipelineOver(combine(run, kind, sources)), chain), end),
          );
          same(lost, []);
          ok(
            [undefined, ABORTED, FATAL, SOURCE_FAILED].includes(error as string),
            `the run ended with ${String(error)}`,
          );
        },
      ),
      settings,
    );
  },
);

const pushCommands = [
  command(8, 'push', { count: fc.integer({ min: 1, max: 4 }) }),
  command(10, 'next'),
  command(1, 'stop', { error: fc.constantFrom(undefined, null, 'broken') }),
  command(1, 'return'),
];

test('fromCallback delivers pushed items in order, and applies its overflow policy when it is full', async () => {
  const options = record({
    capacity: fc.integer({ min: 1, max: 4 }),
    overflow: fc.constantFrom('error', 'drop-oldest', 'drop-newest'),
  });
  const sequences = fc.array(fc.oneof(...pushCommands), { maxLength: 20, size: 'max' }) as fc.Arbitrary<
    CommandOf<typeof pushCommands>[]
  >;
  await fc.assert(
    fc.asyncProperty(options, sequences, async ({ capacity, overflow }, sequence) => {
      const real = { dropped: [] as number[], subscriptions: 0, cleanups: 0 };
      const pulls: Tracked<IteratorResult<number>>[] = [];
      let emitter: { push(item: number): void; stop(error?: unknown): void } | undefined;
      const source = fromCallback<number>(
        (push, stop) => {
          emitter = { push, stop };
          real.subscriptions++;
          return () => real.cleanups++;
        },
        { capacity, overflow, onDrop: (item) => void real.dropped.push(item) },
      );

      const queue: number[] = [];
      const dropped: number[] = [];
      const answers: unknown[] = [];
      /** Set once the source has stopped. It holds the error that has yet to be delivered, if any. */
      let ending: unknown[] | undefined;
      let subscriptions = 0;
      let made = 0;

      for (const step of [...sequence, { kind: 'return' as const }]) {
        if (step.kind === 'next') {
          pulls.push(track(source.next()));
          if (ending === undefined) subscriptions = 1;
        } else if (step.kind === 'return') {
          void source.return!();
          dropped.push(...queue.splice(0));
          ending = [];
        } else if (emitter !== undefined && step.kind === 'stop') {
          emitter.stop(step.error);
          ending ??= step.error === undefined ? [] : [{ error: step.error }];
        } else if (emitter !== undefined && step.kind === 'push') {
          for (const item of range(step.count, made)) {
            emitter.push(item);
            if (queue.length === capacity && overflow === 'error') ending ??= [{ error: 'OverflowError' }];
            (ending === undefined ? queue : dropped).push(item);
            if (queue.length > capacity)
              dropped.push(overflow === 'drop-oldest' ? queue.shift()! : queue.pop()!);
          }
          made += step.count;
        }
        while (answers.length < pulls.length && (queue.length > 0 || ending !== undefined))
          answers.push(queue.shift() ?? ending?.shift() ?? 'done');

        await flush();
        same(real, { dropped, subscriptions, cleanups: ending === undefined ? 0 : subscriptions });
        same(
          pulls
            .filter(({ status }) => status !== 'pending')
            .map(({ value, error }) =>
              value === undefined ? { error: comparableError(error) } : value.done ? 'done' : value.value,
            ),
          answers,
        );
      }
    }),
    settings,
  );
});
