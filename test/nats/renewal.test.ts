import { PauseTokenSource, pipeline, sleep } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { flush, gate, itAtScale, range, track, useFakeTime } from '../support/async.js';
import { type FakeMessage, nanos } from './fake-consumer.js';
import { advance, each, nothing, open } from './setup.js';

useFakeTime();

describe('a held message', () => {
  it.each([
    ['ack_wait', { ack_wait: nanos(1000) }],
    ['the shortest step of backoff', { ack_wait: nanos(9000), backoff: [9000, 1000, 5000].map(nanos) }],
    ['inactive_threshold', { inactive_threshold: nanos(1000) }],
  ])('is renewed within half of %s, wherever it waits', async (_, config) => {
    const { server, source } = open(range(10), {}, config);
    const pause = new PauseTokenSource();
    void pipeline(source, { pause: pause.token })
      .tap(({ id }) => id === 2 && void pause.pause())
      .batch({ size: 100 })
      .forEach(nothing);
    for (let round = 0; round < 6; round++) {
      await advance(500);
      expect([...new Set(server.heard.splice(0))].sort()).toEqual(each('working', range(10)));
    }
  });

  it('is renewed more often after ack_wait is lowered', async () => {
    const { server, source } = open([0]);
    void pipeline(source).forEach(() => sleep(Infinity));
    await advance(0);
    server.config = { ack_wait: nanos(400) };
    await advance(15_000);
    server.heard.length = 0;
    await advance(400);
    expect(server.heard).toHaveLength(4);
  });

  it('is not renewed if it is acknowledged soon enough', async () => {
    const { server, source } = open(range(100), { prefetch: 2 });
    void pipeline(source).forEach(() => sleep(1000));
    await advance(120_000);
    expect(server.heard).toEqual(range(100).map((id) => `ack ${id}`));
  });

  itAtScale('shares one timer and a few requests with 20,000 others', async () => {
    const { server, source } = open(range(20_000), { prefetch: 20_000 });
    const [full, saved] = [gate(), gate()];
    void pipeline(source)
      .batch({ size: 20_000 })
      .forEach(() => (full.open(), saved.promise));
    await full.promise;
    await flush();
    // The other is the fake's, for its open pull.
    expect(vi.getTimerCount()).toBe(2);
    saved.open();
    while (server.pending.size > 0) await flush();
    expect(server.requests).toBeLessThan(1000);
  });
});

describe('a message that is delivered again while it is held', () => {
  function holding(start: (message: FakeMessage) => void = nothing) {
    const { server, stop, source } = open(range(3));
    const seen: number[] = [];
    const work = (message: FakeMessage) => (seen.push(message.id), start(message), sleep(1000));
    return { server, stop, seen, run: track(pipeline(source).forEach(work, { window: 1 })) };
  }

  it('runs once, whether it is in a stage or still prefetched', async () => {
    const { server, seen } = holding();
    await advance(0);
    server.publish(0, 1, 2);
    await advance(10_000);
    expect([seen, server.heard]).toEqual([range(3), each('ack', range(3))]);
  });

  it('is not returned at an exit while a stage works on it', async () => {
    const { server, stop, run } = holding();
    await advance(0);
    stop.abort();
    server.publish(0);
    await advance(1000);
    expect([run.status, server.acks()]).toEqual(['resolved', ['ack 0', 'nak 1', 'nak 2']]);
  });

  it("runs again if the user's code called nak on it", async () => {
    const { seen } = holding(
      (message) => message.id === 0 && message.info.deliveryCount === 1 && message.nak(),
    );
    await advance(10_000);
    expect(seen).toEqual([0, 1, 2, 0]);
  });

  it('is not confused with a message that has the same sequence number in a recreated stream', async () => {
    const { server, seen } = holding();
    await advance(0);
    server.created++;
    server.publish(0);
    await advance(10_000);
    expect(seen).toEqual([0, 1, 2, 0]);
  });

  it('is not acknowledged once a message of a recreated stream has taken its sequence number', async () => {
    const { server } = holding();
    await advance(0);
    server.created++;
    server.publish(0);
    // By now only the three messages of the old stream are done.
    await advance(3500);
    expect(server.acks()).toEqual(['ack 1', 'ack 2']);
    await advance(1000);
    expect(server.acks()).toEqual(['ack 0', 'ack 1', 'ack 2']);
  });
});
