import { pipeline } from 'millrace';
import { fromJetStream } from 'millrace/nats';
import { describe, expect, it, vi } from 'vitest';
import { range, track, useFakeTime } from '../support/async.js';
import { advance, each } from './setup.js';
import { SlowConsumer } from './slow-consumer.js';

useFakeTime();

function start(ids: number[], link: Partial<Pick<SlowConsumer, 'msPerMessage' | 'pullsToLose'>>) {
  const server = Object.assign(new SlowConsumer(ids), link);
  const stop = new AbortController();
  const seen: number[] = [];
  const source = fromJetStream(server, { signal: stop.signal });
  return { server, stop, seen, run: track(pipeline(source).forEach(({ id }) => seen.push(id))) };
}

describe('on a slow link', () => {
  it.each([2250, 20_000, 120_000])(
    'messages that each take %i ms arrive and are acknowledged',
    async (ms) => {
      const { server, seen, run } = start(range(3), { msPerMessage: ms });
      await advance(3 * ms + 10_000);
      expect([run.status, seen, server.pending.size]).toEqual(['pending', range(3), 0]);
    },
  );

  it('a pull asks for what the link carries in a second, and for more once the link is fast', async () => {
    const { server } = start(range(2000), { msPerMessage: 250 });
    await advance(9000);
    expect(server.pulls.slice(0, 2)).toEqual([32, 4]);
    server.msPerMessage = 0;
    await advance(5000);
    expect(server.pulls.at(-1)).toBeGreaterThanOrEqual(128);
  });

  it('a run that is ending waits for the messages in transit, and returns them', async () => {
    const { server, stop, run } = start(range(10), { msPerMessage: 10_000 });
    await advance(10_000);
    stop.abort();
    await advance(100_000);
    expect([run.status, vi.getTimerCount()]).toEqual(['resolved', 0]);
    expect([...new Set(server.acks())]).toEqual(['ack 0', ...each('nak', range(9, 1))]);
  });
});

describe('a pull that the server never answers', () => {
  it('is replaced by a new pull', async () => {
    const { seen } = start(range(3), { pullsToLose: 2 });
    await advance(10_000);
    expect(seen).toEqual(range(3));
  });

  it('does not hide that the consumer has been deleted', async () => {
    const { server, run } = start([], { pullsToLose: 1 });
    await advance(0);
    server.state = 'deleted';
    await advance(10_000);
    expect([run.error?.name, vi.getTimerCount()]).toEqual(['ConsumerNotFoundError', 0]);
  });
});

it('a pull that expires on time causes no extra request', async () => {
  const { server } = start([], {});
  await advance(60_000);
  expect(server.requests).toBe(1);
});
