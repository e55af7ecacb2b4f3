// The model of a chain of stages: what the same operations do to an array. An item's name decides everything that
// happens to the item, so timing has no effect on the result.
import { FALSY, range } from '../../../test/support/async.js';
import type { CallFields, EndPlan, ItemBehaviour, SourcePlan, StagePlan } from './plans.js';

/** The items in a batch or a tuple, or else the item itself. */
export const partsOf = (item: unknown): unknown[] => [item].flat(9);
export const nameOf = (item: unknown) => partsOf(item).map(String).join('+');

/** The items of a source. Without a prefix, the first items are the falsy values. */
export const itemsOf = ({ durations }: SourcePlan, prefix = '') =>
  range(durations.length).map((index) =>
    prefix === '' && index < FALSY.length ? FALSY[index] : prefix + index,
  );

export const hashOf = (item: unknown) =>
  Buffer.from(nameOf(item)).reduce((hash, byte) => (hash * 31 + byte) % 1009, 0);

export const behaviourFor = ({ behaviours }: { behaviours: ItemBehaviour[] }, item: unknown) =>
  behaviours[hashOf(item) % behaviours.length]!;

export const childrenOf = (item: unknown, count: number) =>
  range(count).map((index) => `(${nameOf(item)})${index}`);

/** How an item's attempts go. Only a stage that can skip an item is allowed to fail on it for good. */
export function failuresFor(stage: CallFields, item: unknown) {
  const { failures, hangs } = behaviourFor(stage, item);
  const attempts = stage.retry?.attempts ?? 1;
  if (stage.onError === undefined)
    return { failures: Math.min(failures, attempts - 1), hangs: false, skipped: false };
  const timesOut = hangs && stage.timeout;
  return { failures, hangs: timesOut, skipped: timesOut || failures >= attempts };
}

/** How many items a stage takes before it ends its input. */
export const inputLimitOf = (stage: StagePlan) =>
  stage.kind === 'take' ? stage.count : stage.kind === 'through' ? (stage.leavesAfter ?? Infinity) : Infinity;

export const shuffles = (stage: StagePlan | EndPlan) =>
  'concurrency' in stage && stage.concurrency > 1 && (!stage.ordered || stage.kind === 'forEach');

/**
 * Changes a chain as little as possible, so that the set of its outputs does not depend on timing. Their order still
 * may.
 */
export function determinate(chain: StagePlan[]): StagePlan[] {
  const lastCut = chain.map((stage) => inputLimitOf(stage) < Infinity).lastIndexOf(true);
  let shuffled = false;
  return chain.flatMap((given, index): StagePlan[] => {
    const stage = index < lastCut && 'ordered' in given ? { ...given, ordered: true } : given;
    shuffled ||= shuffles(stage);
    const cutByTiming = stage.kind === 'batch' && (shuffled || stage.maxWait !== undefined);
    return cutByTiming ? [stage, { kind: 'unbatch' }] : [stage];
  });
}

function apply(items: unknown[], stage: StagePlan | EndPlan): unknown[] {
  if ('concurrency' in stage) items = items.filter((item) => !failuresFor(stage, item).skipped);
  switch (stage.kind) {
    case 'map':
      return items.flatMap((item) => childrenOf(item, 1));
    case 'filter':
      return items.filter((item) => behaviourFor(stage, item).yields > 0);
    case 'flatMap':
    case 'through':
      return items
        .slice(0, inputLimitOf(stage))
        .flatMap((item) => childrenOf(item, behaviourFor(stage, item).yields));
    case 'batch':
      return range(Math.ceil(items.length / stage.size)).map((index) =>
        items.slice(index * stage.size, (index + 1) * stage.size),
      );
    case 'unbatch':
      return items.flat();
    case 'take':
      return items.slice(0, stage.count);
    default:
      return items;
  }
}

/** The items that reach the end of the chain, and whether the source's error gets that far. */
export function resultOf(source: SourcePlan, chain: StagePlan[], end: EndPlan) {
  let items: unknown[] = itemsOf(source);
  let { fails } = source;
  for (const stage of chain) {
    if (inputLimitOf(stage) <= items.length) fails = false;
    items = apply(items, stage);
  }
  return { items: apply(items, end), fails };
}

/** The documented bound on what one stage holds. A `through` has an input and an output, and `into` its target too. */
export function boundOf(stage: StagePlan | EndPlan) {
  if ('concurrency' in stage) return 2 * stage.concurrency;
  if (stage.kind === 'into') return 2 + stage.capacity;
  if ('size' in stage) return stage.size;
  if (stage.kind === 'for await' || stage.kind === 'toArray') return 0;
  return stage.kind === 'take' ? 1 : 2;
}

/** The bound on a whole chain, counting each item of a batch and of an array that `flatMap` is reading. */
export function chainBoundOf(chain: (StagePlan | EndPlan)[]) {
  let room = 0;
  let parts = 1;
  for (const stage of chain) {
    const unread = stage.kind === 'flatMap' && stage.gives === 'array' ? 3 : 1;
    room += boundOf(stage) * Math.max(parts, unread);
    if (stage.kind === 'batch') parts *= stage.size;
    else if (['map', 'flatMap', 'through'].includes(stage.kind)) parts = 1;
  }
  return room;
}
