// Checks `select` and Broadcast under random sends, receives, aborts and closes. These properties need no model. Items
// are numbered as their sends begin, so the numbers show whether an item was lost, duplicated or overtaken.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { Broadcast, Channel, ChannelClosedError, type Receiver, select, trySelect } from 'millrace';
import { test, vi } from 'vitest';
import { useFakeTime } from '../../test/support/async.js';
import { command, type CommandOf, pick, picks } from '../support/model-runner.js';
import {
  type SystemUnderTest,
  isPending,
  type WaitLimitChoices,
  waitLimits,
  InvariantRunner,
  stepsOf,
  type Wait,
} from '../support/invariant-runner.js';
import { settings } from '../support/settings.js';

useFakeTime();

const buffering = {
  capacity: fc.constantFrom(0, 0, 1, 2),
  overflow: fc.constantFrom('wait', 'wait', 'wait', 'wait', 'drop-oldest', 'drop-newest'),
};
type Buffering = { capacity: number; overflow: 'wait' | 'drop-oldest' | 'drop-newest' };

const NO_LIMITS = { signal: undefined, timeout: undefined };
const errors = fc.constantFrom(undefined, 'broken');
const ascending = (items: number[]) => [...items].sort((a, b) => a - b);

/** The result of a call. A plain send or receive is recorded as a select with a single case. */
type CaseResult = { key: string; done?: boolean; value?: number };

interface TrackedChannel extends Buffering {
  readonly channel: Channel<number>;
  readonly dropped: number[];
  cancelled: boolean;
}

interface Case {
  readonly target: TrackedChannel;
  /** What a send case offers. */
  readonly item: number | undefined;
  readonly closedBefore: boolean;
}

const channelIndexes = fc.nat(2);
const caseLists = fc.array(fc.record({ target: channelIndexes, sends: fc.boolean() }), {
  minLength: 1,
  maxLength: 4,
});
const orders = fc.constantFrom('fair', 'priority');

const selectCommands = [
  command(50, 'select', { cases: caseLists, order: orders, ...waitLimits }),
  command(8, 'trySelect', { cases: caseLists, order: orders }),
  command(14, 'send', { target: channelIndexes, ...waitLimits }),
  command(14, 'receive', { target: channelIndexes, ...waitLimits }),
  command(3, 'close', { target: channelIndexes, error: errors }),
  command(2, 'cancel', { target: channelIndexes, error: errors }),
];

function isReady({ target: { channel, capacity, overflow }, item }: Case) {
  const { closed, size, senders, receivers } = channel.stats();
  if (item === undefined) return closed || size + senders > 0;
  return closed || size < capacity || receivers > 0 || overflow !== 'wait';
}

function selectSystem(
  runner: InvariantRunner,
  shapes: Buffering[],
): SystemUnderTest<CommandOf<typeof selectCommands>> {
  const all = shapes.map((shape): TrackedChannel => {
    const dropped: number[] = [];
    const channel = new Channel<number>({ ...shape, onDrop: (item) => dropped.push(item) });
    return { ...shape, channel, dropped, cancelled: false };
  });
  const calls: (Wait<CaseResult | undefined> & { cases: Case[]; mayWin: Case[] })[] = [];
  let items = 0;

  const caseOf = ({ target, sends }: { target: number; sends: boolean }): Case => ({
    target: all[target]!,
    item: sends ? items++ : undefined,
    closedBefore: all[target]!.channel.closed,
  });
  const keyed = (cases: Case[]) =>
    Object.fromEntries(
      cases.map(({ target: { channel }, item }, key) => [
        key,
        item === undefined ? channel : channel.onSend(item),
      ]),
    );

  function call(
    cases: Case[],
    next: WaitLimitChoices & { order?: string },
    make: (limits: object) => Promise<any>,
  ) {
    const ready = cases.filter(isReady).slice(0, next.order === 'priority' ? 1 : undefined);
    calls.push({ ...runner.wait(next, make), cases, mayWin: ready.length > 0 ? ready : cases });
  }

  function cancel(target: TrackedChannel, reason?: unknown) {
    target.cancelled = true;
    target.channel.cancel(reason);
  }

  function checkChannel(target: TrackedChannel) {
    const sent: number[] = [];
    const received: number[] = [];
    let ended = false;
    for (const { result, cases } of calls) {
      const won = result.value && cases[Number(result.value.key)];
      if (won?.target !== target) continue;
      if (won.item !== undefined) {
        ok(!won.closedBefore, 'a closed channel took an item');
        sent.push(won.item);
      } else if (result.value!.done) ended = true;
      else {
        ok(!ended, 'an item came after the end');
        received.push(result.value!.value!);
      }
    }
    const { size, closed, senders, receivers } = target.channel.stats();
    const gone = [...received, ...target.dropped];
    same(received, ascending(received), 'an item or a receiver was overtaken');
    same(
      ascending(gone),
      sent.filter((item) => gone.includes(item)),
      'an item was doubled, or came from a case that did not win',
    );
    same(sent.length, gone.length + size, 'an item was lost');
    ok(size <= target.capacity && (closed || !ended));

    const blocked = (sends: boolean) =>
      calls
        .filter(isPending)
        .flatMap((one) =>
          one.cases.filter((it) => it.target === target && (it.item !== undefined) === sends).map(() => one),
        );
    const [sending, receiving] = [blocked(true), blocked(false)];
    same([senders, receivers], [sending.length, receiving.length], 'a case was not withdrawn');
    if (receiving.length > 0) ok(size === 0 && !closed, 'a receive waits for nothing');
    if (sending.length > 0) {
      ok(
        size === target.capacity && target.overflow === 'wait' && !target.cancelled,
        'a send waits for nothing',
      );
    }
    ok(
      sending.every((sender) => receiving.every((receiver) => receiver === sender)),
      'two calls failed to meet',
    );
  }

  return {
    apply(next) {
      switch (next.kind) {
        case 'select': {
          const cases = next.cases.map(caseOf);
          return call(cases, next, (limits) => select(keyed(cases), { ...limits, order: next.order }));
        }
        case 'trySelect': {
          const cases = next.cases.map(caseOf);
          const anyReady = cases.some(isReady);
          return call(cases, { ...next, ...NO_LIMITS }, async () => {
            const won = trySelect(keyed(cases), { order: next.order });
            runner.expect((won !== undefined) === anyReady, 'trySelect misjudged what is ready');
            return won;
          });
        }
        case 'send': {
          const only = caseOf({ target: next.target, sends: true });
          return call([only], next, (limits) =>
            only.target.channel.send(only.item!, limits).then(() => ({ key: '0' })),
          );
        }
        case 'receive': {
          const only = caseOf({ target: next.target, sends: false });
          return call([only], next, (limits) =>
            only.target.channel.receive(limits).then((value) => ({ key: '0', value })),
          );
        }
        case 'close':
          return void all[next.target]!.channel.close(next.error);
        case 'cancel':
          return cancel(all[next.target]!, next.error);
      }
    },
    checkAfterFlush() {
      all.forEach(checkChannel);
      for (const { result, cases, mayWin, gaveUp } of calls) {
        if (result.value) ok(mayWin.includes(cases[Number(result.value.key)]!), 'the wrong case won');
        if (result.status !== 'rejected' || gaveUp()) continue;
        ok(result.error === 'broken' || result.error instanceof ChannelClosedError, 'a strange rejection');
        ok(
          mayWin.some(({ target }) => target.channel.closed),
          'an open channel refused a call',
        );
      }
    },
    async end() {
      await runner.flush();
      for (const target of all) cancel(target);
    },
  };
}

test('select performs exactly one case, and every item is accounted for', async () => {
  const shapes = fc.array(fc.record(buffering), { minLength: 3, maxLength: 3 });
  const randomNumbers = fc.array(fc.nat(11), { minLength: 1 });
  const random = vi.spyOn(Math, 'random');
  await fc.assert(
    fc.asyncProperty(shapes, randomNumbers, stepsOf(selectCommands), (shapes, randomNumbers, steps) => {
      // A fair select chooses with `Math.random`. We supply its numbers, so that a seed replays those choices too.
      let drawn = 0;
      random.mockReset().mockImplementation(() => pick(randomNumbers, drawn++)! / 12);
      return InvariantRunner.run(steps, (runner) => selectSystem(runner, shapes));
    }),
    settings,
  );
});

const broadcastCommands = [
  command(40, 'publish', waitLimits),
  command(6, 'subscribe', buffering),
  command(35, 'receive', { which: picks, ...waitLimits }),
  command(15, 'select', { which: fc.array(picks, { minLength: 1, maxLength: 3 }), ...waitLimits }),
  command(4, 'cancel', { which: picks }),
  command(1, 'close', { error: errors }),
];

interface Subscriber extends Buffering {
  readonly receiver: Receiver<number>;
  readonly dropped: number[];
  /**
   * A promise settles a little after its delivery. So a publish that is in flight as the subscriber joins or leaves may
   * or may not reach the subscriber.
   */
  readonly joined: Moment;
  left?: Moment;
}

interface Moment {
  readonly begun: number;
  readonly delivered: number[];
}

function broadcastSystem(
  runner: InvariantRunner,
  shapes: Buffering[],
): SystemUnderTest<CommandOf<typeof broadcastCommands>> {
  const broadcast = new Broadcast<number>();
  const subscribers: Subscriber[] = [];
  const publishes: Wait[] = [];
  const reads: (Wait<CaseResult> & { from: Subscriber[] })[] = [];
  let closedAt = Infinity;

  const delivered = () =>
    publishes.flatMap(({ result }, item) => (result.status === 'resolved' ? [item] : []));
  const moment = () => ({ begun: publishes.length, delivered: delivered() });

  function subscribe({ capacity, overflow }: Buffering) {
    const dropped: number[] = [];
    const receiver = broadcast.subscribe({ capacity, overflow, onDrop: (item) => dropped.push(item) });
    subscribers.push({ capacity, overflow, receiver, dropped, joined: moment() });
  }

  function cancel(subscriber: Subscriber) {
    subscriber.left ??= moment();
    subscriber.receiver.cancel();
  }

  function close(error?: unknown) {
    closedAt = Math.min(closedAt, publishes.length);
    broadcast.close(error);
  }

  function checkSubscriber(subscriber: Subscriber) {
    const { receiver, dropped, joined, left = moment() } = subscriber;
    const received = reads.flatMap(({ result: { value: won }, from }) =>
      won && !won.done && from[Number(won.key)] === subscriber ? [won.value!] : [],
    );
    same(received, ascending(received), 'a subscriber saw another order');

    const seen = ascending([...received, ...dropped]);
    const possible = delivered().filter((item) => item < left.begun && !joined.delivered.includes(item));
    same(
      seen,
      possible.filter((item) => seen.includes(item)),
      'an item came twice, from a rejected publish, or from outside the subscription',
    );
    const missing = left.delivered.filter((item) => item >= joined.begun && !seen.includes(item));
    ok(missing.length <= receiver.size, 'an item was lost');
    ok(seen.length + receiver.size <= possible.length, 'a buffer holds an item that was not published');
    if (isRead(subscriber)) same(receiver.size, 0, 'a receive waits for nothing');
  }

  const isRead = (subscriber: Subscriber) =>
    reads.some((read) => isPending(read) && read.from.includes(subscriber));
  const isFull = (one: Subscriber) =>
    !one.left && one.overflow === 'wait' && one.receiver.size >= one.capacity && !isRead(one);

  shapes.forEach(subscribe);
  return {
    apply(next) {
      switch (next.kind) {
        case 'publish':
          return void publishes.push(
            runner.wait(next, (limits) => broadcast.publish(publishes.length, limits)),
          );
        case 'subscribe':
          return subscribe(next);
        case 'receive': {
          const one = pick(subscribers, next.which)!;
          const read = runner.wait(next, (limits) =>
            one.receiver.receive(limits).then((value) => ({ key: '0', value })),
          );
          return void reads.push({ ...read, from: [one] });
        }
        case 'select': {
          const from = next.which.map((which) => pick(subscribers, which)!);
          const cases = Object.fromEntries(from.map(({ receiver }, key) => [key, receiver]));
          const read = runner.wait<CaseResult>(next, (limits) =>
            select(cases, { ...limits, order: 'priority' }),
          );
          return void reads.push({ ...read, from });
        }
        case 'cancel':
          return cancel(pick(subscribers, next.which)!);
        case 'close':
          return close(next.error);
      }
    },
    checkAfterFlush() {
      subscribers.forEach(checkSubscriber);
      const blocked = publishes.filter(isPending).length;
      same(broadcast.stats().waiting, blocked);
      if (blocked > 0) ok(closedAt === Infinity && subscribers.some(isFull), 'a publish waits for nothing');
      publishes.forEach(({ result, gaveUp }, item) => {
        if (!gaveUp()) same(result.error instanceof ChannelClosedError, item >= closedAt);
      });
    },
    async end() {
      await runner.flush();
      close();
      await runner.flush();
      ok(!reads.some(isPending), 'a receive outlived the close');
      // Empties the buffers into `dropped`, which makes the last check exact.
      subscribers.forEach(cancel);
    },
  };
}

test('all subscribers of a Broadcast receive items in the same order, and a rejected publish reaches no subscriber', async () => {
  const shapes = fc.array(fc.record(buffering), { minLength: 1, maxLength: 3 });
  await fc.assert(
    fc.asyncProperty(shapes, stepsOf(broadcastCommands), (shapes, steps) =>
      InvariantRunner.run(steps, (runner) => broadcastSystem(runner, shapes)),
    ),
    settings,
  );
});
