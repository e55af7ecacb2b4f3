// Real sources for the plans. Each enters its items in the ledger, and checks how it is closed.
import { deepStrictEqual as same, ok } from 'node:assert';
import { Channel, fromCallback } from 'millrace';
import { itemsOf } from './model.js';
import type { SourcePlan } from './plans.js';
import { SOURCE_FAILED, type Trial } from './run.js';

type Source = Iterable<unknown> | AsyncIterable<unknown>;

/** A source with a `prefix` is one of several under a combinator, which knows nothing of a pause. */
export function sourceFor(trial: Trial, plan: SourcePlan, prefix = ''): Source {
  const items = itemsOf(plan, prefix);
  const pulled = () => {
    if (prefix === '') trial.asked('a pull');
    trial.beat();
  };
  if (plan.kind === 'channel') return channelOf(trial, plan, items);
  if (plan.kind === 'callback') return callbackOf(trial, plan, items);
  if (plan.kind !== 'array') return generatorOf(trial, plan, items, pulled);

  const array: unknown[] = [];
  for (const [index, item] of items.entries())
    Object.defineProperty(array, index, { get: () => (pulled(), trial.ledger.open(item)) });
  if (!plan.fails) return array;
  return Object.defineProperty(array, items.length, {
    get() {
      throw SOURCE_FAILED;
    },
  });
}

function generatorOf(trial: Trial, plan: SourcePlan, items: unknown[], pulled: () => void): Source {
  const { ledger, script } = trial;
  let ended = false;
  let returns = 0;
  const end = () => {
    ended = true;
    if (plan.fails) throw SOURCE_FAILED;
  };
  function* atOnce() {
    for (const item of items) {
      pulled();
      yield ledger.open(item);
    }
    end();
  }
  async function* paced() {
    for (const [index, item] of items.entries()) {
      await trial.wait(plan.paces[index]);
      trial.beat();
      yield ledger.open(item);
    }
    end();
  }

  const synchronous = plan.kind === 'generator';
  const generator = synchronous ? atOnce() : paced();
  const iterator = {
    next() {
      script.expect(returns === 0, 'a source was pulled after its return()');
      if (!synchronous) pulled();
      return generator.next();
    },
    return() {
      script.expect(++returns === 1, 'a source was closed twice');
      trial.beat();
      return generator.return();
    },
  };
  trial.onSettled.push(() => script.expect(ended || returns > 0, 'a source was left open'));
  return { [synchronous ? Symbol.iterator : Symbol.asyncIterator]: () => iterator } as unknown as Source;
}

function channelOf(trial: Trial, plan: SourcePlan, items: unknown[]) {
  const { ledger } = trial;
  const channel = new Channel<unknown>({ capacity: plan.capacity });
  let sending: unknown[] = [];
  let closed = false;
  void (async () => {
    for (const [index, item] of items.entries()) {
      if (plan.paces[index] !== undefined) await trial.wait(plan.paces[index]);
      sending = [item];
      const sent = channel.send(ledger.open(item));
      trial.beat();
      await sent;
      sending = [];
    }
    closed = channel.close(plan.fails ? SOURCE_FAILED : undefined);
  })();
  trial.onOver.push(() => {
    same(channel.closed, closed, 'the run closed its source channel');
    ok(channel.stats().waiting <= sending.length, 'a receiver is left on the source channel');
    const left = channel.size + channel.stats().waiting;
    for (let count = 0; count < left; count++)
      ledger.close(channel.tryReceive()!.value, 'left in the channel');
    // Or the producer would go on, now that it has room.
    items.length = 0;
  });
  return channel;
}

function callbackOf(trial: Trial, plan: SourcePlan, items: unknown[]) {
  let subscriptions = 0;
  let cleanups = 0;
  trial.onSettled.push(() =>
    trial.script.expect(cleanups === subscriptions, 'a subscription outlived the run'),
  );
  trial.onOver.push(() => ok(subscriptions <= 1 && cleanups === subscriptions, 'a subscription is left'));
  return fromCallback((push, stop) => {
    subscriptions++;
    void (async () => {
      for (const [index, item] of items.entries()) {
        if (plan.paces[index] !== undefined) await trial.wait(plan.paces[index]);
        trial.beat();
        if (cleanups > 0) return;
        push(trial.ledger.open(item));
      }
      stop(plan.fails ? SOURCE_FAILED : undefined);
    })();
    return () => cleanups++;
  });
}
