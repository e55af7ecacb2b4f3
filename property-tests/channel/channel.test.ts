// Checks a Channel against the model in channel-model.ts. Random sends, receives, aborts and closes are applied to
// both, and their outcomes and statistics must agree after every command. Separately from the model, no item may be
// lost, duplicated or reordered.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { Channel } from 'millrace';
import { test } from 'vitest';
import { FALSY, range, useFakeTime } from '../../test/support/async.js';
import {
  command,
  type CommandOf,
  pick,
  picks,
  ModelRunner,
  type Sequence,
  sequencesOf,
  signals,
  type SystemWithModel,
  timeouts,
} from '../support/model-runner.js';
import { Call } from '../support/call-model.js';
import { ChannelModel, type Overflow } from './channel-model.js';
import { settings } from '../support/settings.js';

useFakeTime();

const reasons = fc.constantFrom<unknown>(undefined, undefined, 'one reason', 'another reason', null, 0);

const send = command(30, 'send', { signal: signals, timeout: timeouts });
const receive = command(14, 'receive', { signal: signals, timeout: timeouts });
const close = command(2, 'close', { reason: reasons });
const cancel = command(1, 'cancel', { reason: reasons });

const commands = [
  send,
  command(8, 'trySend'),
  command(4, 'burst', { count: fc.integer({ min: 2, max: 10 }) }),
  receive,
  command(6, 'tryReceive'),
  command(8, 'receiveMany', { max: fc.constantFrom(1, 2, 3, Infinity), signal: signals, timeout: timeouts }),
  command(4, 'values', { signal: signals }),
  command(14, 'next', { which: picks }),
  command(4, 'return', { which: picks }),
  close,
  cancel,
];
type Command = CommandOf<typeof commands>;

interface Setup {
  capacity: number;
  overflow: Overflow;
  maxWaiting: number | undefined;
  onDrop: 'record' | 'throw' | 'receive';
  ending: 'drain' | 'dispose';
}

const DONE = { done: true, value: undefined };

function channelWithModel(runner: ModelRunner<Command>, setup: Setup): SystemWithModel<Command> {
  const { capacity, overflow, maxWaiting } = setup;
  // What the real channel did, for the invariants, which do not rely on the model.
  const sends: { item: unknown; accepted: () => boolean }[] = [];
  const receives: (() => unknown[])[] = [];
  const dropped: unknown[] = [];
  const reported: unknown[] = [];
  const taken = { real: [] as unknown[], model: [] as unknown[] };

  const channel = new Channel<unknown>({
    capacity,
    overflow,
    maxWaiting,
    onDrop(item) {
      dropped.push(item);
      if (setup.onDrop === 'throw') throw item;
      if (setup.onDrop === 'receive') tryReceiveReal();
    },
    onError: (error) => void reported.push(error),
  });
  const model = new ChannelModel(capacity, overflow, maxWaiting);
  if (setup.onDrop === 'receive') model.onDrop = tryReceiveModel;
  runner.pair(model.completion, channel.completion);

  const newIterator = (real: AsyncIterableIterator<unknown>, signal?: AbortSignal) => ({
    real,
    signal,
    calls: [] as Call[],
    returned: false,
  });
  const iterators = [newIterator(channel[Symbol.asyncIterator]())];

  /** Every item is distinct, and the first few are falsy. */
  const newItem = () => (sends.length < FALSY.length ? FALSY[sends.length] : sends.length);

  function tryReceiveReal() {
    const result = channel.tryReceive();
    taken.real.push(result);
    receives.push(() => (result ? [result.value] : []));
  }

  function tryReceiveModel() {
    taken.model.push(model.take(1).map((value) => ({ value }))[0]);
  }

  function trySend() {
    const item = newItem();
    const accepted = channel.trySend(item);
    sends.push({ item, accepted: () => accepted });
    same(accepted, model.trySend(item));
  }

  function pairReceive<T>(call: Call, promise: Promise<T>, itemsOf: (value: T) => unknown[]) {
    const real = runner.pair(call, promise);
    receives.push(() => (real.status === 'resolved' ? itemsOf(real.value as T) : []));
  }

  function apply(next: Command): void {
    switch (next.kind) {
      case 'send': {
        const [call, item] = [runner.call(next), newItem()];
        const real = runner.pair(call, channel.send(item, call.limits));
        sends.push({ item, accepted: () => real.status === 'resolved' });
        return model.send(call, item);
      }
      case 'trySend':
        return trySend();
      case 'burst':
        return range(next.count).forEach(trySend);
      case 'receive': {
        const call = runner.call(next);
        pairReceive(call, channel.receive(call.limits), (item) => [item]);
        return model.receive(call, 'item');
      }
      case 'tryReceive':
        tryReceiveReal();
        return tryReceiveModel();
      case 'receiveMany': {
        const call = runner.call(next);
        pairReceive(call, channel.receiveMany(next.max, call.limits), (items) => items);
        return model.receive(call, 'array', next.max);
      }
      case 'values': {
        const signal = runner.signal(next.signal);
        return void iterators.push(newIterator(channel.values({ signal }), signal));
      }
      case 'next': {
        const { real, signal, calls, returned } = pick(iterators, next.which)!;
        const call = new Call({ signal });
        calls.push(call);
        pairReceive(call, real.next(), (result) => (result.done ? [] : [result.value]));
        return returned ? call.resolve(DONE) : model.receive(call, 'next');
      }
      case 'return': {
        const iterator = pick(iterators, next.which)!;
        const call = new Call();
        runner.pair(call, iterator.real.return!());
        iterator.returned = true;
        for (const ended of [...iterator.calls, call]) ended.resolve(DONE);
        return model.update();
      }
      case 'close':
        return same(channel.close(next.reason), model.close(next.reason));
      case 'cancel':
        channel.cancel(next.reason);
        return model.cancel(next.reason);
    }
  }

  function checkWaiters() {
    const { size, senders, receivers } = channel.stats();
    ok(size <= capacity, 'the buffer is over its capacity');
    ok(receivers === 0 || size + senders === 0, 'a receiver waits while there is something to take');
    ok(senders === 0 || (size === capacity && overflow === 'wait'), 'a sender waits while there is room');
  }

  function checkItems() {
    const accepted = sends.filter((sent) => sent.accepted()).map(({ item }) => item);
    const received = receives.flatMap((items) => items());
    const gone = [...received, ...dropped];
    same(new Set(gone).size, gone.length, 'an item left twice');
    ok(
      gone.every((item) => accepted.includes(item)),
      'an item left although its send did not succeed',
    );
    same(gone.length + channel.size, accepted.length, 'an item was lost');
    same(
      received,
      accepted.filter((item) => received.includes(item)),
      'items were received out of order',
    );
  }

  return {
    apply,
    update: () => model.update(),
    waiting: () => channel.stats().waiting,
    check(flushed) {
      checkWaiters();
      if (flushed) checkItems();
      const { buffer, closed, senders, receivers } = model;
      same(channel.stats(), {
        size: buffer.length,
        capacity,
        closed,
        waiting: senders.length + receivers.length,
        senders: senders.length,
        receivers: receivers.length,
        dropped: model.dropped.length,
        refused: model.refused,
      });
      same([channel.size, channel.capacity, channel.closed], [buffer.length, capacity, closed]);
      same(taken.real, taken.model);
      same(dropped, model.dropped);
      same(reported, setup.onDrop === 'throw' ? dropped : []);
    },
    end() {
      if (setup.ending === 'dispose') {
        channel[Symbol.dispose]();
        model.cancel(undefined);
      } else {
        apply({ kind: 'close', reason: undefined });
        apply({ kind: 'receiveMany', max: Infinity, signal: undefined, timeout: undefined });
      }
    },
  };
}

const setupsOf = (overflow: Overflow, capacities: number[]) =>
  fc.record<Setup>({
    capacity: fc.constantFrom(...capacities),
    overflow: fc.constant(overflow),
    maxWaiting: fc.constantFrom(undefined, undefined, undefined, 0, 1, 3),
    onDrop: fc.constantFrom('record', 'throw', 'receive'),
    ending: fc.constantFrom('drain', 'dispose'),
  });

const run = (setup: Setup, sequence: Sequence<Command>) =>
  new ModelRunner<Command>((runner) => channelWithModel(runner, setup)).run(sequence);

test.each<Overflow>(['wait', 'drop-oldest', 'drop-newest'])(
  'a Channel with overflow %s behaves like its model, and accounts for every item in order',
  async (overflow) => {
    const setups = setupsOf(overflow, [0, 0, 1, 1, 2, 3, 9, Infinity]);
    await fc.assert(fc.asyncProperty(setups, sequencesOf(commands, 70), run), settings);
  },
);

// Random sequences seldom close a channel that has blocked senders, and then have the last sender give up.
test('a Channel that is closed with blocked senders ends once each sender has been served or has given up', async () => {
  await fc.assert(
    fc.asyncProperty(
      setupsOf('wait', [0, 0, 1]),
      fc.array(send.arbitrary, { minLength: 1, maxLength: 3 }),
      close.arbitrary,
      sequencesOf([send, receive, cancel], 15),
      (setup, sends, closing, after) => run(setup, [...sends, closing, ...after]),
    ),
    settings,
  );
});
