import { pipeline, sleep } from 'millrace';
import { describe, expect, it } from 'vitest';
import { gate, range, throws, useFakeTime } from '../support/async.js';
import { advance, boom, each, nothing, open } from './setup.js';

useFakeTime();

describe('prefetching', () => {
  it('counts the messages that wait for onSkipped against the limit', async () => {
    const decided = gate();
    const { server, source } = open(range(100), {
      prefetch: 2,
      onSkipped: () => decided.promise.then(() => 'discard' as const),
    });
    void pipeline(source).forEach(throws(boom), { window: 1, onError: nothing });
    await advance(5000);
    expect(server.pending.size).toBeLessThanOrEqual(3);
    decided.open();
    await advance(5000);
    expect(server.acks()).toEqual(each('term', range(100)));
  });

  it.each([
    [10, [32, 64, 128, 256, 256]],
    [2 ** 20, [32, 32, 32, 32, 32]],
    [2 ** 23, [32, 4, 4, 4, 4]],
    [2 ** 26, [32, 1, 1, 1, 1]],
  ])('asks for no more messages of %i bytes than the server will buffer', async (size, pulls) => {
    const { server, source } = open(range(2000), { prefetch: 1024 }, { max_batch: 256 });
    server.size = size;
    void pipeline(source).forEach(() => sleep(Infinity));
    await advance(0);
    expect(server.pulls.slice(0, 5)).toEqual(pulls);
  });

  it('does not enlarge its pulls while no message arrives', async () => {
    const { server, source } = open([]);
    void pipeline(source).forEach(nothing);
    await advance(2500);
    expect(server.pulls).toEqual([32, 32, 32]);
  });

  it.each([1, 2, 7, 256])(
    'holds %i messages besides those in the pipeline, however slow the worker is',
    async (prefetch) => {
      const { server, source } = open(range(2000), prefetch === 256 ? {} : { prefetch });
      let most = 0;
      void pipeline(source).forEach(
        () => sleep(1000).then(() => (most = Math.max(most, server.pending.size))),
        { window: 1 },
      );
      await advance(300_000);
      expect(most).toBeLessThanOrEqual(prefetch + 1);
      expect(most).toBeGreaterThanOrEqual(prefetch);
      expect(Math.min(...server.pulls.slice(3))).toBeGreaterThanOrEqual(prefetch / 2);
    },
  );

  it('counts unsent acknowledgements against the limit', async () => {
    const { server, source } = open(range(200), { prefetch: 10 });
    server.latency = 100;
    void pipeline(source).forEach(nothing);
    await advance(150);
    expect(server.pending.size).toBeLessThanOrEqual(11);
    await advance(20_000);
    expect(server.acks()).toHaveLength(200);
  });

  it('keeps to the limit when the client repeats a pull after a reconnection', async () => {
    const { server, source } = open([0, 1], { prefetch: 4 });
    void pipeline(source).forEach(() => sleep(Infinity), { window: 1 });
    await advance(0);
    server.pull!.left = 4;
    server.publish(2, 3, 4, 5);
    await advance(0);
    expect(server.heard).toEqual(['nak 5 after 1000']);
  });

  it("follows the consumer's max_batch", async () => {
    const { server, source } = open(range(9), {}, { max_batch: 5 });
    void pipeline(source).forEach(nothing);
    await advance(0);
    expect(server.pulls).toEqual([5, 5]);
  });

  it('sends no request until a message is wanted', async () => {
    const { server, source } = open([0]);
    await advance(5000);
    expect(await pipeline(source).take(0).toArray()).toEqual([]);
    expect([server.requests, server.pulls]).toEqual([0, []]);
  });
});
