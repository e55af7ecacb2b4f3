import { merge, PauseTokenSource, pipeline, sleep } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { listenersOn, range, throws, track, useFakeTime } from '../support/async.js';
import { advance, boom, each, nothing, open, type Use } from './setup.js';

useFakeTime();

describe('ending a run', () => {
  it('by the signal during a pause returns the prefetched messages, and completes after the resume', async () => {
    const { server, stop, source } = open(range(4));
    const pause = new PauseTokenSource();
    const run = track(
      pipeline(source, { pause: pause.token }).forEach(() => void pause.pause(), { window: 1 }),
    );
    await advance(0);
    stop.abort();
    await advance(1000);
    expect([run.status, server.acks()]).toEqual(['pending', ['ack 0', ...each('nak', [1, 2, 3])]]);
    pause.resume();
    await advance(0);
    expect(run.status).toBe('resolved');
  });

  it('by the signal finishes the messages in the pipeline, and returns the others at once', async () => {
    const { server, stop, source } = open(range(4), { prefetch: 4 });
    const run = track(pipeline(source).forEach(() => sleep(60_000), { window: 1 }));
    await advance(0);
    stop.abort();
    await advance(0);
    expect(server.acks()).toEqual(each('nak', [1, 2, 3]));
    await advance(60_000);
    expect([run.status, server.heard.at(-1), server.pulls]).toEqual(['resolved', 'ack 0', [4]]);
    expect([vi.getTimerCount(), listenersOn(stop.signal)]).toEqual([0, 0]);
  });

  it('by the signal flushes a partial batch', async () => {
    const { server, stop, source } = open(range(3));
    const run = track(pipeline(source).batch({ size: 10 }).forEach(nothing));
    await advance(0);
    stop.abort();
    await advance(1000);
    expect([run.status, server.acks()]).toEqual(['resolved', each('ack', range(3))]);
  });

  it('by a signal that is already aborted sends no request', async () => {
    const { server, source } = open([0], { signal: AbortSignal.abort() });
    expect([await pipeline(source).toArray(), server.requests, server.pulls]).toEqual([[], 0, []]);
  });

  it('returns the messages that an open pull still brings, and uses only one delivery of each', async () => {
    const { server, stop, source } = open([]);
    const run = track(pipeline(source).toArray());
    await advance(0);
    stop.abort();
    server.publish(0, 1);
    await advance(1000);
    expect([run.value, server.heard]).toEqual([[], ['nak 0', 'nak 1']]);
    expect([...server.deliveries.values()]).toEqual([1, 1]);
  });

  it.each<[string, Use]>([
    ['a failure', (source) => pipeline(source).forEach(({ id }) => id === 1 && throws(boom)())],
    [
      'a timeout',
      (source) =>
        pipeline(source, { timeout: 10 }).forEach(({ id }, { signal }) => id > 0 && sleep(100, { signal })),
    ],
    ['take', (source) => pipeline(source).take(1).toArray()],
    ['take after merge', (source) => pipeline(merge(source, [])).buffer(4).take(1).toArray()],
    ['take from another pipeline', (source) => pipeline(pipeline(source).buffer(4)).take(1).toArray()],
    [
      'take within a flatMap',
      (source) =>
        pipeline(source)
          .flatMap((message) => [message, message], { concurrency: 2 })
          .take(3)
          .toArray(),
    ],
    [
      'a failure in a branch',
      (source) =>
        pipeline(source).route(({ id }) => (id === 0 ? 'good' : 'bad'), {
          good: (messages) => messages.forEach(nothing),
          bad: (messages) => messages.buffer(4).forEach(() => sleep(10).then(throws(boom))),
        }),
    ],
    [
      'a break',
      async (source) => {
        for await (const { id } of source) if (id === 1) break;
      },
    ],
    [
      'a break from a pipeline',
      async (source) => {
        for await (const { id } of pipeline(source).buffer(2)) if (id === 1) break;
      },
    ],
  ])('by %s returns every unfinished message, and leaves no timer or listener', async (_, use) => {
    const { server, stop, source } = open(range(6));
    const run = track(use(source));
    await advance(1000);
    expect(run.status).not.toBe('pending');
    expect(server.acks()).toEqual(['ack 0', ...each('nak', range(5, 1))]);
    expect([vi.getTimerCount(), listenersOn(stop.signal), server.pulls]).toEqual([0, 0, [32]]);
  });

  it.each([
    ['an acknowledgement', nothing],
    ['a return', throws(boom)],
  ])('waits until the server has confirmed %s', async (_, end) => {
    const { server, stop, source } = open([0, 1], { prefetch: 1 });
    const run = track(pipeline(source).forEach(() => sleep(10).then(end), { window: 1 }));
    await advance(0);
    stop.abort();
    await advance(0);
    server.latency = 500;
    await advance(10);
    await advance(499);
    expect(run.status).toBe('pending');
    await advance(1);
    expect(run.status).not.toBe('pending');
  });

  it('waits for a pull whose messages are still coming over a slow link', async () => {
    const { server, stop, source } = open([]);
    const run = track(pipeline(source).toArray());
    await advance(0);
    stop.abort();
    for (const id of range(5)) {
      server.state = 'up';
      server.publish(id);
      // The fake leaves its pull open meanwhile.
      server.state = 'down';
      await advance(2000);
    }
    server.reconnect();
    await advance(0);
    expect([run.status, server.acks()]).toEqual(['resolved', each('nak', range(5))]);
  });

  it('does not wait for an unreachable server if there is nothing to acknowledge', async () => {
    const { server, stop, source } = open([]);
    const run = track(pipeline(source).toArray());
    await advance(0);
    server.state = 'down';
    stop.abort();
    await advance(3000);
    expect([run.value, vi.getTimerCount()]).toEqual([[], 0]);
  });

  it('fails when the server is unreachable for 30 seconds', async () => {
    const { server, stop, source } = open([0, 1]);
    const run = track(pipeline(source).forEach(() => sleep(10)));
    await advance(0);
    server.state = 'down';
    await advance(600_000);
    stop.abort();
    await advance(29_000);
    expect(run.status).toBe('pending');
    await advance(5000);
    expect(run.error).toMatchObject({
      code: 'ERR_UNCONFIRMED',
      message: expect.stringContaining('2 messages'),
      cause: { name: 'TimeoutError' },
    });
  });
});
