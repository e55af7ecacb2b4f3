// Builds the real source for a plan. Each source records its items in the tracker, and checks how it is closed.
import { deepStrictEqual as same, ok } from 'node:assert';
import { Channel, fromCallback } from 'millrace';
import { itemsOf } from './model.js';
import type { SourcePlan } from './plans.js';
import { SOURCE_FAILED, type ChainRun } from './run.js';

type Source = Iterable<unknown> | AsyncIterable<unknown>;

/** A source with a `prefix` is one of several under a combinator, which knows nothing of a pause. */
export function sourceFor(run: ChainRun, plan: SourcePlan, prefix = ''): Source {
  const items = itemsOf(plan, prefix);
  const pulled = () => {
    if (prefix === '') run.asked('a pull');
    run.mark();
  };
  if (plan.kind === 'channel') return channelOf(run, plan, items);
  if (plan.kind === 'callback') return callbackOf(run, plan, items);
  if (plan.kind !== 'array') return generatorOf(run, plan, items, pulled);

  const array: unknown[] = [];
  for (const [index, item] of items.entries())
    Object.defineProperty(array, index, { get: () => (pulled(), run.tracker.open(item)) });
  if (!plan.fails) return array;
  return Object.defineProperty(array, items.length, {
    get() {
      throw SOURCE_FAILED;
    },
  });
}

function generatorOf(run: ChainRun, plan: SourcePlan, items: unknown[], pulled: () => void): Source {
  const { tracker, runner } = run;
  let ended = false;
  let returns = 0;
  const end = () => {
    ended = true;
    if (plan.fails) throw SOURCE_FAILED;
  };
  function* atOnce() {
    for (const item of items) {
      pulled();
      yield tracker.open(item);
    }
    end();
  }
  async function* paced() {
    for (const [index, item] of items.entries()) {
      await run.wait(plan.durations[index]);
      run.mark();
      yield tracker.open(item);
    }
    end();
  }

  const synchronous = plan.kind === 'generator';
  const generator = synchronous ? atOnce() : paced();
  const iterator = {
    next() {
      runner.expect(returns === 0, 'a source was pulled after its return()');
      if (!synchronous) pulled();
      return generator.next();
    },
    return() {
      runner.expect(++returns === 1, 'a source was closed twice');
      run.mark();
      return generator.return();
    },
  };
  run.onSettled.push(() => runner.expect(ended || returns > 0, 'a source was left open'));
  return { [synchronous ? Symbol.iterator : Symbol.asyncIterator]: () => iterator } as unknown as Source;
}

function channelOf(run: ChainRun, plan: SourcePlan, items: unknown[]) {
  const { tracker } = run;
  const channel = new Channel<unknown>({ capacity: plan.capacity });
  let sending: unknown[] = [];
  let closed = false;
  void (async () => {
    for (const [index, item] of items.entries()) {
      if (plan.durations[index] !== undefined) await run.wait(plan.durations[index]);
      sending = [item];
      const sent = channel.send(tracker.open(item));
      run.mark();
      await sent;
      sending = [];
    }
    closed = channel.close(plan.fails ? SOURCE_FAILED : undefined);
  })();
  run.onOver.push(() => {
    same(channel.closed, closed, 'the run closed its source channel');
    ok(channel.stats().waiting <= sending.length, 'a receiver is left on the source channel');
    const left = channel.size + channel.stats().waiting;
    for (let count = 0; count < left; count++)
      tracker.close(channel.tryReceive()!.value, 'left in the channel');
    // Otherwise the producer would go on, now that the channel has room.
    items.length = 0;
  });
  return channel;
}

function callbackOf(run: ChainRun, plan: SourcePlan, items: unknown[]) {
  let subscriptions = 0;
  let cleanups = 0;
  run.onSettled.push(() => run.runner.expect(cleanups === subscriptions, 'a subscription outlived the run'));
  run.onOver.push(() => ok(subscriptions <= 1 && cleanups === subscriptions, 'a subscription is left'));
  return fromCallback((push, stop) => {
    subscriptions++;
    void (async () => {
      for (const [index, item] of items.entries()) {
        if (plan.durations[index] !== undefined) await run.wait(plan.durations[index]);
        run.mark();
        if (cleanups > 0) return;
        push(run.tracker.open(item));
      }
      stop(plan.fails ? SOURCE_FAILED : undefined);
    })();
    return () => cleanups++;
  });
}
