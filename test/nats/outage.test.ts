import { pipeline, sleep } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { listenersOn, range, throws, track, useFakeTime } from '../support/async.js';
import { named, nanos } from './fake-consumer.js';
import { advance, boom, nothing, open, type Use } from './setup.js';

useFakeTime();

describe('an outage', () => {
  it('loses no acknowledgement', async () => {
    const { server, stop, source } = open(range(4), { onSkipped: () => 'discard' });
    const run = track(
      pipeline(source).forEach(({ id }) => sleep(10).then(id === 1 ? throws(boom) : nothing), {
        concurrency: 3,
        onError: nothing,
      }),
    );
    await advance(0);
    server.state = 'down';
    stop.abort();
    await advance(10_000);
    expect([run.status, server.heard]).toEqual(['pending', []]);
    server.reconnect();
    await advance(3000);
    expect([run.status, server.acks()]).toEqual(['resolved', ['ack 0', 'ack 2', 'nak 3', 'term 1']]);
  });

  it('is survived, both at the start of a run and later', async () => {
    const { server, source } = open([]);
    server.state = 'down';
    void pipeline(source).forEach(nothing);
    for (const id of [0, 1]) {
      await advance(100_000);
      server.reconnect();
      server.publish(id);
      await advance(6000);
      expect(server.heard.at(-1)).toBe(`ack ${id}`);
      server.state = 'down';
    }
  });

  it.each([
    ['fail', () => Promise.reject(named('JetStreamStatusError', { code: 409 }))],
    ['end empty', async () => Object.assign((async function* () {})(), { stop: nothing })],
  ])('in which pulls %s at once causes no busy loop', async (_, fetch) => {
    const { server, source } = open([]);
    const spy = vi.spyOn(server, 'fetch').mockImplementation(fetch as never);
    const run = track(pipeline(source).toArray());
    await advance(999);
    expect([run.status, spy.mock.calls.length]).toEqual(['pending', 4]);
  });

  it('is not assumed when the server takes 3 seconds to answer', async () => {
    const { server, stop, source } = open([0]);
    const run = track(pipeline(source).forEach(() => sleep(10)));
    await advance(0);
    server.latency = 3000;
    stop.abort();
    await advance(40_000);
    expect([run.status, vi.getTimerCount()]).toEqual(['resolved', 0]);
  });

  it('is survived when two renewals, far apart, each get "consumer not found"', async () => {
    const { server, source } = open([]);
    const run = track(pipeline(source).forEach(() => sleep(10_000)));
    await advance(0);
    vi.spyOn(server, 'info').mockRejectedValue(named('ConsumerNotFoundError'));
    for (const id of [0, 1]) {
      server.publish(id);
      await advance(600_000);
    }
    expect([run.status, server.acks()]).toEqual(['pending', ['ack 0', 'ack 1']]);
  });

  it('is survived when it begins and ends with "consumer not found"', async () => {
    const { server, source } = open([0]);
    vi.spyOn(server, 'info')
      .mockRejectedValueOnce(named('ConsumerNotFoundError'))
      .mockImplementationOnce(() => sleep(5000).then(throws(named('TimeoutError'))))
      .mockRejectedValueOnce(named('ConsumerNotFoundError'));
    const run = track(pipeline(source).forEach(nothing));
    await advance(10_000);
    expect([run.status, server.heard]).toEqual(['pending', ['ack 0']]);
  });

  it('is survived when the consumer is briefly not found', async () => {
    const { server, source } = open([]);
    const run = track(pipeline(source).toArray());
    await advance(0);
    for (let round = 0; round < 3; round++) {
      server.state = 'deleted';
      await advance(1500);
      server.state = 'up';
      await advance(5000);
    }
    expect(run.status).toBe('pending');
  });
});

describe.each([
  ['consumer', 'deleted', 'ConsumerNotFoundError'],
  ['connection', 'closed', 'ClosedConnectionError'],
] as const)('once the %s is %s', (_part, state, name) => {
  it.each<[string, number, Use]>([
    ['an idle run', 0, (source) => pipeline(source).toArray()],
    ['a busy run', 999, (source) => pipeline(source).forEach(() => sleep(100))],
    [
      'a run that is full',
      999,
      (source) => pipeline(source).forEach((_, { signal }) => sleep(Infinity, { signal })),
    ],
    [
      'a loop',
      999,
      async (source) => {
        for await (const _ of source) await sleep(100);
      },
    ],
  ])('%s fails', async (_, count, use) => {
    const { server, stop, source } = open(range(count));
    const run = track(use(source));
    await advance(50);
    server.state = state;
    await advance(15_000);
    expect(run.error).toMatchObject({ name });
    await advance(2000);
    expect([vi.getTimerCount(), listenersOn(stop.signal)]).toEqual([0, 0]);
  });
});

it('a full run fails a few seconds after the renewal that finds its consumer deleted', async () => {
  const { server, source } = open(range(999), {}, { ack_wait: nanos(400_000) });
  const run = track(pipeline(source).forEach((_, { signal }) => sleep(Infinity, { signal })));
  await advance(50);
  server.state = 'deleted';
  await advance(100_000);
  expect([server.pending.size > 0, run.status]).toEqual([true, 'pending']);
  await advance(6000);
  expect(run.error).toMatchObject({ name: 'ConsumerNotFoundError' });
});
