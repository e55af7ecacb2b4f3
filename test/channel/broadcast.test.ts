import { Broadcast, ChannelClosedError, pipeline, select, trySelect } from 'millrace';
import { expect, it, vi } from 'vitest';
import { advance, flush, range, track, useFakeTime } from '../support/async.js';

useFakeTime();

const all = (items) => pipeline(items).toArray();

it('gives each subscriber the items from when it joined', async () => {
  const broadcast = new Broadcast<number>();
  await broadcast.publish(0);
  const early = all(broadcast.subscribe());
  await broadcast.publish(1);
  const late = all(broadcast.subscribe({ capacity: 1 }));
  for (const item of [2, 3]) await broadcast.publish(item);
  expect([broadcast.close(), broadcast.close()]).toEqual([true, false]);
  expect([await early, await late, await all(broadcast.subscribe())]).toEqual([[1, 2, 3], [2, 3], []]);
  expect(broadcast.stats()).toEqual({ subscribers: 0, closed: true, waiting: 0 });
});

it('lets a stalled subscriber hold at most its capacity', async () => {
  const broadcast = new Broadcast<number>({ name: 'news' });
  const onDrop = vi.fn();
  const lossy = broadcast.subscribe({ capacity: 2, overflow: 'drop-oldest', onDrop });
  const strict = broadcast.subscribe({ capacity: 5, name: 'strict' });
  const publishes = range(100).map((item) =>
    track(broadcast.publish(item, item === 99 ? { timeout: 5 } : {})),
  );
  await advance(5);
  expect([lossy.size, strict.size, onDrop.mock.calls.length]).toEqual([2, 5, 3]);
  expect(publishes[99]!.error.message).toBe(
    'publish on "news" timed out after 5 ms (no room in "strict"; 95 publishers waiting)',
  );
  strict.cancel();
  expect([broadcast.stats(), await lossy.receiveMany(9)]).toEqual([
    { subscribers: 1, closed: false, waiting: 0 },
    [97, 98],
  ]);
});

it.each([
  ['receive', (receiver) => receiver.receive(), 'item'],
  ['receiveMany', (receiver) => receiver.receiveMany(2), ['item']],
  ['an iterator', (receiver) => receiver.values().next(), { done: false, value: 'item' }],
  ['select', (receiver) => select({ receiver }), { key: 'receiver', done: false, value: 'item' }],
])('wakes a publisher when an unbuffered subscriber reads with %s', async (_, take, expected) => {
  const broadcast = new Broadcast();
  const receiver = broadcast.subscribe();
  const published = broadcast.publish('item');
  expect(await Promise.all([take(receiver), published])).toEqual([expected, undefined]);
});

it('loses nothing when one select waits on two of its subscriptions', async () => {
  const broadcast = new Broadcast();
  const cases = { a: broadcast.subscribe(), b: broadcast.subscribe() };
  const first = select(cases);
  await broadcast.publish(1);
  expect([await first, await select(cases)].map((won) => won.key)).toEqual(['a', 'b']);
});

it('settles blocked publishes on close, and passes the error on after their items', async () => {
  const broadcast = new Broadcast<number>();
  const receiver = broadcast.subscribe({ capacity: 1 });
  const publishes = range(3).map((item) => broadcast.publish(item));
  broadcast.close('why');
  await Promise.all(publishes);
  const late = await broadcast.publish(9).catch((error) => error);
  expect(late).toEqual(
    new ChannelClosedError('publish on Broadcast failed because it is closed', { cause: 'why' }),
  );
  expect(await receiver.receiveMany(9)).toEqual([0, 1, 2]);
  await expect(receiver.receive()).rejects.toBe('why');
  await expect(broadcast.subscribe().receive()).rejects.toBe('why');
});

it('keeps the same order for every subscriber when onDrop publishes, subscribes, cancels and closes', async () => {
  const broadcast = new Broadcast<string>();
  let joined;
  const onDrop = vi.fn().mockImplementationOnce(() => {
    void broadcast.publish('second');
    joined = broadcast.subscribe({ capacity: 9 });
    leaving.cancel();
    broadcast.close();
  });
  broadcast.subscribe({ overflow: 'drop-newest', onDrop });
  const [staying, leaving] = [broadcast.subscribe({ capacity: 9 }), broadcast.subscribe({ capacity: 9 })];
  await broadcast.publish('first');
  await flush();
  expect([await all(staying), await all(joined), await all(leaving)]).toEqual([
    ['first', 'second'],
    ['second'],
    [],
  ]);
});

it('refuses bad arguments', async () => {
  const broadcast = new Broadcast();
  expect(() => broadcast.subscribe({ capacity: -1 })).toThrow(RangeError);
  await expect(broadcast.publish(Promise.resolve())).rejects.toThrow(/^item must not be a promise/);
  expect(broadcast.stats().subscribers).toBe(0);
});

it('shows a blocked publish as ready to the last unbuffered subscriber that the publish waits for', async () => {
  const broadcast = new Broadcast<number>();
  const [first, second] = [broadcast.subscribe(), broadcast.subscribe()];
  const published = broadcast.publish(1);
  expect(second.tryReceive()).toBeUndefined();
  const received = first.receive();
  expect(trySelect({ second })).toEqual({ key: 'second', done: false, value: 1 });
  expect([await received, await published, second.tryReceive()]).toEqual([1, undefined, undefined]);
});

it("serves the next publish when a subscriber is cancelled by another subscriber's onDrop during a receive", async () => {
  const broadcast = new Broadcast<number>();
  const strict = broadcast.subscribe();
  broadcast.subscribe({ overflow: 'drop-newest', onDrop: () => strict.cancel() });
  const publishes = range(2).map((item) => broadcast.publish(item));
  expect(await Promise.all([strict.receive(), ...publishes])).toEqual([0, undefined, undefined]);
});

it('keeps waiting for one full subscriber when another makes room, and closes with no cause', async () => {
  const broadcast = new Broadcast<number>();
  const [quick, stalled] = [broadcast.subscribe({ capacity: 1 }), broadcast.subscribe({ capacity: 1 })];
  for (const item of range(2)) track(broadcast.publish(item));
  await quick.receive();
  expect([quick.size, stalled.size, broadcast.stats().waiting]).toEqual([0, 1, 1]);
  broadcast.close();
  expect(await broadcast.publish(9).catch((error) => error)).not.toHaveProperty('cause');
});

it.each([
  ['ab', '"a", "b"'],
  ['abc', '"a", "b", "c"'],
  ['abcd', '"a", "b", "c" and others'],
])('names at most three of the full subscribers %s in a timeout', async (names, listed) => {
  const broadcast = new Broadcast();
  broadcast.subscribe({ name: 'roomy', capacity: 1 });
  for (const name of names) broadcast.subscribe({ name });
  const published = track(broadcast.publish(1, { timeout: 5 }));
  await advance(5);
  expect(published.error.message).toBe(
    `publish on Broadcast timed out after 5 ms (no room in ${listed}; 1 publisher waiting)`,
  );
});

it('resolves a blocked publish when untyped code closes the subscriber, which keeps its items', async () => {
  const broadcast = new Broadcast<number>();
  const subscriber: any = broadcast.subscribe({ capacity: 1 });
  await broadcast.publish(1);
  const blocked = broadcast.publish(2);
  subscriber.close();
  expect(broadcast.stats()).toEqual({ subscribers: 0, closed: false, waiting: 0 });
  await blocked;
  expect([subscriber.tryReceive(), subscriber.tryReceive()]).toEqual([{ value: 1 }, undefined]);
});
