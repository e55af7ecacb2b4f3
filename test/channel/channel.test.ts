import { Channel, ChannelClosedError } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import {
  advance,
  FALSY,
  flush,
  isReleased,
  listenersOn,
  microtasks,
  range,
  spendSlice,
  throws,
  track,
  unhandledDuring,
  useFakeTime,
} from '../support/async.js';

useFakeTime();

async function drain(items: AsyncIterable<unknown>) {
  const seen: unknown[] = [];
  for await (const item of items) seen.push(item);
  return seen;
}

describe('sending and receiving', () => {
  it('is a rendezvous by default', async () => {
    const channel = new Channel<number>();
    expect([channel.capacity, channel.trySend(1), channel.tryReceive()]).toEqual([0, false, undefined]);
    const sent = track(channel.send(2));
    await flush();
    expect([sent.status, channel.size]).toEqual(['pending', 0]);
    expect(channel.tryReceive()).toEqual({ value: 2 });
    const received = channel.receive();
    expect(channel.trySend(3)).toBe(true);
    expect([await received, sent.status]).toEqual([3, 'resolved']);
  });

  it.each([0, 1, 3, Infinity])('carries falsy items in order at capacity %d', async (capacity) => {
    const channel = new Channel({ capacity });
    const sends = FALSY.map((item) => channel.send(item));
    channel.close();
    expect(await drain(channel)).toEqual(FALSY);
    await Promise.all(sends);
  });

  it('gives the next receive an item that is sent after a receive timed out', async () => {
    const channel = new Channel({ capacity: 1 });
    track(channel.receive({ timeout: 5 }));
    await advance(5);
    await channel.send('item');
    expect(await channel.receive()).toBe('item');
  });

  it('takes up to max in receiveMany, blocked sends included', async () => {
    const channel = new Channel<number>({ capacity: 2 });
    const first = channel.receiveMany(5);
    const sends = range(6).map((item) => channel.send(item));
    expect([await first, await channel.receiveMany(3), await channel.receiveMany(Infinity)]).toEqual([
      [0],
      [1, 2, 3],
      [4, 5],
    ]);
    await Promise.all(sends);
  });

  it('resumes a waiting receiver before its sender in a rendezvous', async () => {
    const channel = new Channel();
    const order: string[] = [];
    await Promise.all([
      channel.receive().then(() => order.push('receiver')),
      channel.send(1).then(() => order.push('sender')),
    ]);
    expect(order).toEqual(['receiver', 'sender']);
  });

  it('yields to the event loop before a send and its receiver resume, once the time slice is used up', async () => {
    const channel = new Channel({ capacity: 1 });
    const received = track(channel.receive());
    spendSlice();
    const sent = track(channel.send(1));
    await microtasks(20);
    expect([sent.status, received.status]).toEqual(['pending', 'pending']);
    await flush();
    expect([sent.status, received.value]).toEqual(['resolved', 1]);
  });

  it('names itself and its state in a timeout', async () => {
    const jobs = new Channel({ name: 'jobs', capacity: 8 });
    for (const item of range(10)) track(jobs.send(item));
    const results = [
      jobs.send(0, { timeout: 50 }),
      new Channel().receive({ timeout: 50 }),
      new Channel({ capacity: 2 }).receiveMany(2, { timeout: 0 }),
    ].map(track);
    expect(jobs.stats()).toEqual({
      size: 8,
      capacity: 8,
      closed: false,
      waiting: 3,
      senders: 3,
      receivers: 0,
      dropped: 0,
      refused: 0,
    });
    await advance(50);
    expect(results.map((result) => result.error.message)).toEqual([
      'send on "jobs" timed out after 50 ms (8/8 full, 3 senders waiting)',
      'receive on Channel timed out after 50 ms (unbuffered, 1 receiver waiting)',
      'receiveMany on Channel timed out after 0 ms (0/2 full, 0 receivers waiting)',
    ]);
  });

  it.each([0, 4])('does not retain an item after delivering it at capacity %i', async (capacity) => {
    const channel = new Channel({ capacity });
    const iterator = channel.values();
    expect(
      await isReleased((item) => Promise.all([iterator.next(), channel.send(item)]).then(() => {})),
    ).toBe(true);
    expect(
      await isReleased((item) => Promise.all([channel.send(item), iterator.next()]).then(() => {})),
    ).toBe(true);
  });
});

describe('overflow', () => {
  it.each([
    ['drop-oldest', 2, [3, 4], [0, 1, 2]],
    ['drop-newest', 2, [0, 1], [2, 3, 4]],
    ['drop-oldest', 0, [], range(5)],
    ['drop-newest', 0, [], range(5)],
  ] as const)('%s drops the right items at capacity %i', async (overflow, capacity, kept, lost) => {
    const dropped: number[] = [];
    const channel = new Channel<number>({ capacity, overflow, onDrop: (item) => dropped.push(item) });
    for (const item of range(4)) await channel.send(item, { timeout: 0 });
    expect(channel.trySend(4)).toBe(true);
    channel.close();
    expect([await drain(channel), dropped, channel.stats().dropped]).toEqual([kept, lost, lost.length]);
  });

  it('needs no onDrop', () => {
    const channel = new Channel({ overflow: 'drop-newest' });
    expect([channel.trySend(1), channel.stats().dropped]).toEqual([true, 1]);
  });

  it('lets onDrop use the channel', async () => {
    const seen: unknown[] = [];
    const channel = new Channel<number>({
      capacity: 1,
      overflow: 'drop-oldest',
      onDrop: (item) => seen.push(item, channel.tryReceive()),
    });
    channel.trySend(1);
    channel.trySend(2);
    expect([seen, channel.size]).toEqual([[1, { value: 2 }], 0]);
  });

  it('sends an error from onDrop to onError, or else leaves the error unhandled', async () => {
    const onError = vi.fn();
    const cancelTwo = (options) => {
      const channel = new Channel({ capacity: 2, ...options });
      channel.trySend(1);
      channel.trySend(2);
      channel.cancel();
    };
    expect(await unhandledDuring(() => cancelTwo({ onDrop: throws('a'), onError }))).toEqual([]);
    expect(await unhandledDuring(() => cancelTwo({ onDrop: () => Promise.reject('b'), onError }))).toEqual(
      [],
    );
    expect(onError.mock.calls.flat()).toEqual(['a', 'a', 'b', 'b']);
    expect(await unhandledDuring(() => cancelTwo({ onDrop: throws('c') }))).toEqual(['c', 'c']);
    expect(await unhandledDuring(() => cancelTwo({ onDrop: throws('d'), onError: throws('e') }))).toEqual([
      'e',
      'e',
    ]);
    expect(await unhandledDuring(() => cancelTwo({}))).toEqual([]);
  });
});

describe('close', () => {
  it('delivers buffered items and earlier sends, and then completes', async () => {
    const channel = new Channel<number>({ capacity: 1, name: 'c' });
    const sends = [channel.send(1), channel.send(2)];
    const completion = track(channel.completion);
    expect([channel.close(), channel.close(new Error('late')), channel.closed, channel.trySend(3)]).toEqual([
      true,
      false,
      true,
      false,
    ]);
    await expect(channel.send(3)).rejects.toEqual(
      new ChannelClosedError('send on "c" failed because it is closed'),
    );
    expect(await channel.receive()).toBe(1);
    await flush();
    expect(completion.status).toBe('pending');
    expect(await channel.receive()).toBe(2);
    await Promise.all([...sends, channel.completion]);
    await expect(channel.receive()).rejects.toEqual(
      new ChannelClosedError('receive on "c" failed because it is closed and empty'),
    );
    await expect(channel.receiveMany(2)).rejects.toBeInstanceOf(ChannelClosedError);
  });

  it.each([new Error('broken'), null, 0, false])('passes on the error %o after the items', async (error) => {
    const [full, empty] = [new Channel({ capacity: 1 }), new Channel()];
    full.trySend('item');
    const blocked = [empty.receive(), empty.receiveMany(2), empty.values().next()];
    full.close(error);
    empty.close(error);
    expect(await full.receive()).toBe('item');
    const results = await Promise.allSettled([...blocked, full.receive(), drain(full), full.completion]);
    expect(results).toEqual(results.map(() => ({ status: 'rejected', reason: error })));
    await expect(full.send(1)).rejects.toHaveProperty('cause', error);
  });

  it('completes when the last earlier send gives up', async () => {
    const channel = new Channel();
    track(channel.send(1, { timeout: 5 }));
    channel.close();
    const completion = track(channel.completion);
    await advance(4);
    expect(completion.status).toBe('pending');
    await advance(1);
    expect(completion.status).toBe('resolved');
  });

  it('causes no unhandled rejection when nobody reads completion', async () => {
    const unhandled = await unhandledDuring(() => {
      new Channel().close(new Error('unread'));
      const channel = new Channel();
      void channel.completion;
      channel.close(new Error('read and ignored'));
    });
    expect(unhandled).toEqual([]);
  });
});

describe('cancel', () => {
  it.each([false, true])(
    'drops the buffer and rejects the producers (closed first: %s)',
    async (closedFirst) => {
      const dropped: number[] = [];
      const channel = new Channel<number>({ capacity: 2, onDrop: (item) => dropped.push(item) });
      const sends = range(4).map((item) => track(channel.send(item)));
      if (closedFirst) channel.close();
      const reason = new Error('consumer died');
      channel.cancel(reason);
      channel.cancel(new Error('again'));
      sends.push(track(channel.send(9)));
      const ends = [channel.values().next(), channel.completion].map((end) => track<unknown>(end));
      await flush();
      expect([dropped, channel.size, channel.stats().waiting]).toEqual([[0, 1], 0, 0]);
      for (const { error } of sends.slice(2)) {
        expect(error).toBeInstanceOf(ChannelClosedError);
        expect(error.cause).toBe(reason);
      }
      expect(ends.map((end) => end.error ?? end.status)).toEqual(
        closedFirst ? ['resolved', 'resolved'] : [reason, reason],
      );
    },
  );

  it('is called at the end of a `using` block', async () => {
    let blocked;
    {
      using channel = new Channel();
      blocked = channel.send(1).catch((error) => error);
    }
    expect(await blocked).toBeInstanceOf(ChannelClosedError);
    expect(await blocked).not.toHaveProperty('cause');
  });
});

describe('iteration', () => {
  it('shares items between iterators', async () => {
    const channel = new Channel<number>();
    const shares = Promise.all([drain(channel), drain(channel)]);
    for (const item of range(6)) await channel.send(item);
    channel.close();
    expect((await shares).flat().sort((a, b) => Number(a) - Number(b))).toEqual(range(6));
    expect((await shares).every((share) => share.length > 0)).toBe(true);
  });

  it('loses nothing on break', async () => {
    const channel = new Channel<number>({ capacity: 3 });
    for (const item of range(3)) channel.trySend(item);
    for await (const _ of channel.values()) break;
    expect([channel.closed, await channel.receiveMany(5)]).toEqual([false, [1, 2]]);
  });

  it('withdraws every pending next() on return()', async () => {
    const channel = new Channel<number>({ capacity: 1 });
    const { signal } = new AbortController();
    const iterator = channel.values({ signal });
    const nexts = range(3).map(() => iterator.next());
    channel.trySend(0);
    nexts.push(iterator.next());
    const ended = { done: true, value: undefined };
    const returned = iterator.return!();
    expect([channel.stats().waiting, listenersOn(signal), channel.trySend(1)]).toEqual([0, 0, true]);
    expect(await Promise.all([...nexts, returned, iterator.next()])).toEqual([
      { done: false, value: 0 },
      ...range(5).map(() => ended),
    ]);
    expect(channel.size).toBe(1);
  });
});

describe('bad arguments', () => {
  it.each([
    [{ capacity: -1 }, new RangeError('capacity must be an integer of at least 0, got -1')],
    [{ capacity: 1.5 }, new RangeError('capacity must be an integer of at least 0, got 1.5')],
    [
      { overflow: 'drop' },
      new RangeError('overflow must be one of "wait", "drop-oldest", "drop-newest", got "drop"'),
    ],
    [{ overflow: 1 }, new TypeError('overflow must be one of "wait", "drop-oldest", "drop-newest", got 1')],
    [{ onDrop: 1 }, new TypeError('onDrop must be a function, got 1')],
    [{ onError: 1 }, new TypeError('onError must be a function, got 1')],
    [{ name: 1 }, new TypeError('name must be a string, got 1')],
    [8, new TypeError('options must be an object, got 8: write { capacity: 8 }')],
    [null, new TypeError('options must be an object, got null')],
  ])('refuses %o', (options, error) => {
    expect(() => new Channel(options as never)).toThrow(error);
  });

  it('refuses a promise as an item, and a bad max', async () => {
    const channel = new Channel({ capacity: 1 });
    await expect(channel.send(Promise.resolve())).rejects.toThrow(/item must not be a promise/);
    expect(() => channel.trySend(Promise.resolve())).toThrow(TypeError);
    expect(() => channel.onSend(Promise.resolve())).toThrow(TypeError);
    await expect(channel.receiveMany(0)).rejects.toEqual(
      new RangeError('max must be an integer of at least 1, got 0'),
    );
    expect(channel.size).toBe(0);
  });
});

it('rejects a blocked receive on a clean close', async () => {
  const channel = new Channel();
  const received = channel.receive();
  channel.close();
  await expect(received).rejects.toBeInstanceOf(ChannelClosedError);
});

it('resumes a receiver that was given an item before a later receiver', async () => {
  const channel = new Channel<number>({ capacity: 4 });
  const order: number[] = [];
  const first = channel.receive().then((item) => order.push(item));
  const sends = [channel.send(1), channel.send(2)];
  await Promise.all([channel.receive().then((item) => order.push(item)), first, ...sends]);
  expect(order).toEqual([1, 2]);
});
