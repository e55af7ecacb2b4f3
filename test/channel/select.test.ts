import { Channel, ChannelClosedError, select, trySelect } from 'millrace';
import { expect, it, vi } from 'vitest';
import { advance, flush, range, track, useFakeTime } from '../support/async.js';

useFakeTime();

function channelWith(...items: unknown[]) {
  const channel = new Channel({ capacity: Infinity });
  for (const item of items) channel.trySend(item);
  return channel;
}

it("leaves the loser's item in its channel when two cases become ready in one tick", async () => {
  const [a, b, out] = [channelWith(), channelWith(), new Channel()];
  const won = select({ a, b, out: out.onSend('unsent') });
  b.trySend(undefined);
  a.trySend('loser');
  expect([out.tryReceive(), a.stats().waiting]).toEqual([undefined, 0]);
  expect(await won).toStrictEqual({ key: 'b', done: false, value: undefined });
  expect(a.tryReceive()).toEqual({ value: 'loser' });
});

it('sends, at once or when a receiver comes', async () => {
  const [buffered, rendezvous] = [channelWith(), new Channel()];
  expect(await select({ off: undefined, sent: buffered.onSend(1) })).toStrictEqual({ key: 'sent' });
  const won = select({ sent: rendezvous.onSend(2) });
  expect([await buffered.receive(), await rendezvous.receive(), await won]).toStrictEqual([
    1,
    2,
    { key: 'sent' },
  ]);
});

it('pairs with another select, and never with itself', async () => {
  const channel = new Channel();
  const first = track(select({ got: channel, sent: channel.onSend(1) }));
  await flush();
  expect(first.status).toBe('pending');
  expect(await select({ got: channel })).toEqual({ key: 'got', done: false, value: 1 });
  expect([first.value, channel.stats().waiting]).toEqual([{ key: 'sent' }, 0]);
});

it.each(['before', 'while'])('sees a channel that closes %s it waits', async (when) => {
  const start = (
    close: (channel: Channel<unknown>) => void,
    cases: (channel: Channel<unknown>) => object,
  ) => {
    const [channel, other] = [new Channel(), new Channel()];
    if (when === 'before') close(channel);
    const result = select({ other, ...cases(channel) });
    close(channel);
    expect(other.stats().waiting).toBe(0);
    return result;
  };
  expect(
    await start(
      (c) => c.close(),
      (c) => ({ c }),
    ),
  ).toStrictEqual({ key: 'c', done: true });
  await expect(
    start(
      (c) => c.close('why'),
      (c) => ({ c }),
    ),
  ).rejects.toBe('why');
  await expect(
    start(
      (c) => c.cancel(),
      (c) => ({ c: c.onSend(1) }),
    ),
  ).rejects.toBeInstanceOf(ChannelClosedError);
});

it('gives the items of a closed channel before its end', () => {
  const channel = channelWith(1);
  channel.close('why');
  expect(trySelect({ channel })).toEqual({ key: 'channel', done: false, value: 1 });
  expect(() => trySelect({ channel })).toThrow('why');
});

it('lets a closed channel complete when its blocked send case loses', async () => {
  const [out, quit] = [new Channel(), new Channel()];
  const won = select({ quit, sent: out.onSend(1) });
  out.close();
  quit.close();
  expect(await Promise.all([won, out.completion])).toEqual([{ key: 'quit', done: true }, undefined]);
});

it('ends any number of selects when their channel closes', async () => {
  const input = new Channel();
  const selects = range(20_000).map(() => select({ input }));
  input.close();
  expect((await Promise.all(selects)).filter(({ done }) => done)).toHaveLength(20_000);
  await input.completion;
});

it('starves no ready case, even when alternating with another select, unless the order is priority', () => {
  const full = () => channelWith(...range(1000));
  const cases = { idle: channelWith(), a: full(), b: full(), c: full() };
  const winners = (options?) =>
    new Set(range(200).map(() => (trySelect(cases), trySelect(cases), trySelect(cases, options)!.key)));
  expect(winners()).toEqual(new Set(['a', 'b', 'c']));
  expect(winners({ order: 'priority' })).toEqual(new Set(['a']));
  expect(trySelect({ idle: cases.idle, full: new Channel().onSend(1) })).toBeUndefined();
});

it('lists its cases in a timeout', async () => {
  const [jobs, log] = [new Channel({ name: 'jobs' }), new Channel({ name: 'log' })];
  const results = [
    track(select({ job: jobs, logged: log.onSend(1) }, { timeout: 5 })),
    track(select({}, { timeout: 5 })),
  ];
  await advance(5);
  expect(results.map((result) => result.error.message)).toEqual([
    'select timed out after 5 ms (job: receive on "jobs", logged: send on "log")',
    'select timed out after 5 ms (every case is off)',
  ]);
});

it('refuses bad arguments, and takes nothing', async () => {
  const ready = channelWith(1);
  await expect(select({ ready, bad: Promise.resolve() } as never)).rejects.toThrow(
    new TypeError('cases.bad must be a Channel, an onSend case or undefined, got a promise'),
  );
  for (const cases of [null, 1, ready])
    await expect(select(cases as never)).rejects.toThrow(/^cases must be an object that maps/);
  await expect(select({ off: undefined })).rejects.toThrow(/^cases must have one that is on/);
  await expect(select({ ready }, { order: 'first' as never })).rejects.toThrow(
    /^order must be one of "fair", "priority"/,
  );
  expect(() => trySelect({ ready }, 'priority' as never)).toThrow(/^options must be an object/);
  expect(ready.size).toBe(1);
});

it('waits for its signal when every case is off', async () => {
  const controller = new AbortController();
  const result = select({ off: undefined }, { signal: controller.signal });
  controller.abort('stop');
  await expect(result).rejects.toBe('stop');
});

it('ignores inherited cases', () => {
  const inherited = new Channel<number>({ capacity: 1 });
  inherited.trySend(1);
  expect(trySelect(Object.assign(Object.create({ inherited }), { own: new Channel() }))).toBeUndefined();
});

it('lists its cases in a timeout of 0', async () => {
  await expect(select({ job: new Channel({ name: 'jobs' }) }, { timeout: 0 })).rejects.toHaveProperty(
    'message',
    'select timed out after 0 ms (job: receive on "jobs")',
  );
});

it('names the send when its channel is cancelled, while it waits or before', async () => {
  const log = new Channel({ name: 'log' });
  const waiting = track(select({ logged: log.onSend(1) }));
  log.cancel();
  const late = track(select({ logged: log.onSend(2) }));
  await flush();
  for (const { error } of [waiting, late])
    expect(error.message).toBe('send on "log" failed because it is closed');
});

it('says so when a case comes from another copy of millrace', async () => {
  vi.resetModules();
  const foreign = new (await import('millrace')).Channel();
  expect(() => trySelect({ got: foreign })).toThrow('cases.got is a Channel from another copy of millrace');
  expect(() => trySelect({ sent: foreign.onSend(1) })).toThrow(
    'cases.sent is a SendCase from another copy of millrace',
  );
});
