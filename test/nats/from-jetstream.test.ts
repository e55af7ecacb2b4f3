import { AsyncLocalStorage } from 'node:async_hooks';
import { merge, PauseTokenSource, pipeline, sleep, zip } from 'millrace';
import * as entry from 'millrace/nats';
import { fromJetStream, type JetStreamOptions } from 'millrace/nats';
import { describe, expect, it, vi } from 'vitest';
import {
  advance as jump,
  flush,
  gate,
  isReleased,
  itAtScale,
  listenersOn,
  range,
  throws,
  track,
  useFakeTime,
} from '../support/async.js';
import { FakeConsumer, type FakeMessage, named, nanos } from './fake-consumer.js';

useFakeTime();

type Use = (source: AsyncIterable<FakeMessage>) => Promise<unknown>;

const boom = new Error('boom');
const nothing = () => {};
const each = (word: string, ids: number[]) => ids.map((id) => `${word} ${id}`).sort();
/** What has just been started runs before any time passes. */
const advance = (ms: number) => flush().then(() => jump(ms));

function open(ids: number[], options: JetStreamOptions<FakeMessage> = {}, config = {}) {
  const server = new FakeConsumer(ids, config);
  const stop = new AbortController();
  return { server, stop, source: fromJetStream(server, { signal: stop.signal, ...options }) };
}

it('exports one function', () => expect(Object.keys(entry)).toEqual(['fromJetStream']));

describe('a message that is done', () => {
  it('is acknowledged when it is filtered out, or when its batch has been saved', async () => {
    const { server, source } = open(range(3));
    const saved = gate();
    void pipeline(source)
      .filter(({ id }) => id % 2 === 0)
      .batch({ size: 2 })
      .forEach(() => saved.promise);
    await advance(0);
    expect(server.verdicts()).toEqual(['ack 1']);
    saved.open();
    await advance(0);
    expect(server.verdicts()).toEqual(each('ack', range(3)));
  });

  it('comes in order, across pulls', async () => {
    const { source } = open(range(50), { prefetch: 4 });
    const run = pipeline(source)
      .map(({ id }) => id)
      .take(50)
      .toArray();
    await advance(5000);
    expect(await run).toEqual(range(50));
  });

  it("keeps a verdict that the user's code gave", async () => {
    const { server, source } = open([0, 1]);
    void pipeline(source).forEach((message) => message.id === 0 && message.term());
    await advance(0);
    expect(server.verdicts()).toEqual(['ack 1', 'term 0']);
  });

  it('is let go of while the run goes on', async () => {
    const { server, source } = open([]);
    let payload: object | undefined;
    void pipeline(source).forEach((message) => void Object.assign(message, { payload }));
    const released = await isReleased(async (item) => {
      payload = item;
      server.publish(0);
      await advance(1000);
      payload = undefined;
    });
    expect([released, server.heard]).toEqual([true, ['ack 0']]);
  });

  it('is followed through merge, and refused by zip', async () => {
    const [a, b] = [open([0]), open([1])];
    void pipeline(merge(a.source, b.source)).batch({ size: 2 }).forEach(nothing);
    await advance(0);
    expect([a.server.heard, b.server.heard]).toEqual([['ack 0'], ['ack 1']]);
    expect(() => zip(open([]).source, [])).toThrow(/tracked source/);
  });
});

describe('a skipped message', () => {
  function skipping(onSkipped?: JetStreamOptions<FakeMessage>['onSkipped']) {
    const { server, source } = open([0], { onSkipped });
    return { server, run: track(pipeline(source).forEach(throws(boom), { onError: nothing })) };
  }

  it('comes back after a delay that doubles, up to a minute', async () => {
    const { server } = skipping();
    await advance(150_000);
    expect(server.heard).toEqual([1, 2, 4, 8, 16, 32, 60, 60].map((s) => `nak 0 after ${s * 1000}`));
  });

  it.each([
    ['discard', 'term 0'],
    [250, 'nak 0 after 250'],
    [0.5, 'nak 0 after 1'],
    [1e300, 'nak 0 after 1000000000000'],
    [undefined, 'nak 0 after 1000'],
  ] as const)('follows the answer %s', async (answer, heard) => {
    const onSkipped = vi.fn(async () => answer);
    const { server } = skipping(onSkipped);
    await advance(0);
    expect(server.heard).toEqual([heard]);
    expect(onSkipped.mock.calls).toEqual([[expect.objectContaining({ id: 0 }), boom]]);
  });

  it.each([
    [throws(new Error('no dead letters')), /no dead letters/],
    [() => 'drop', /the answer of onSkipped must be "discard".* got "drop"/],
    [() => -1, /got -1/],
    [() => Infinity, /got Infinity/],
    [() => null, /got null/],
  ])('is still given back when onSkipped fails the run (%#)', async (onSkipped, message) => {
    const { server, run } = skipping(onSkipped as never);
    await advance(1000);
    expect(run.error.message).toMatch(message);
    expect([server.heard[0], server.pending.size]).toEqual(['nak 0 after 1000', 0]);
  });

  it('is renewed while onSkipped decides', async () => {
    const { server } = skipping(() => sleep(20_000).then(() => 'discard' as const));
    await advance(21_000);
    expect(server.heard).toEqual(['working 0', 'working 0', 'term 0']);
  });

  it("has onSkipped see the run's async context", async () => {
    const store = new AsyncLocalStorage<string>();
    const seen: unknown[] = [];
    store.run('run', () => skipping(() => void seen.push(store.getStore())));
    await advance(2500);
    expect(seen).toEqual(['run', 'run']);
  });
});

describe('a message for a branch that has left', () => {
  function routing() {
    const { server, stop, source } = open(range(3), { onSkipped: throws(boom) });
    const run = pipeline(source).route(({ id }) => (id < 2 ? 'first' : 'rest'), {
      first: (messages) => messages.take(1).toArray(),
      rest: (messages) => messages.forEach(nothing),
    });
    return { server, stop, run: track(run) };
  }

  it('comes back after a growing delay, since this run would only pull it again', async () => {
    const { server, run } = routing();
    await advance(10_000);
    expect(server.verdicts()).toEqual([
      ...each('ack', [0, 2]),
      ...[1, 2, 4, 8].map((s) => `nak 1 after ${s * 1000}`),
    ]);
    expect(run.status).toBe('pending');
  });

  it('is given back at once when no branch is left', async () => {
    const { server, source } = open(range(4));
    const run = track(
      pipeline(source).route(() => 'only', { only: (messages) => messages.take(1).toArray() }),
    );
    await advance(1000);
    expect([run.status, server.verdicts()]).toEqual(['resolved', ['ack 0', ...each('nak', [1, 2, 3])]]);
  });
});

describe('the bound', () => {
  it('counts the messages that wait for onSkipped', async () => {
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
    expect(server.verdicts()).toEqual(each('term', range(100)));
  });

  it.each([
    [10, [32, 64, 128, 256, 256]],
    [2 ** 20, [32, 32, 32, 32, 32]],
    [2 ** 23, [32, 4, 4, 4, 4]],
    [2 ** 26, [32, 1, 1, 1, 1]],
  ])('on a pull of messages of %i bytes is what the server will buffer', async (size, pulls) => {
    const { server, source } = open(range(2000), { prefetch: 1024 }, { max_batch: 256 });
    server.size = size;
    void pipeline(source).forEach(() => sleep(Infinity));
    await advance(0);
    expect(server.pulls.slice(0, 5)).toEqual(pulls);
  });

  it('on a pull does not grow while nothing comes', async () => {
    const { server, source } = open([]);
    void pipeline(source).forEach(nothing);
    await advance(2500);
    expect(server.pulls).toEqual([32, 32, 32]);
  });

  it.each([1, 2, 7, 256])('is %i beyond those inside, however long the worker takes', async (prefetch) => {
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
  });

  it('counts the acknowledgements that wait to be sent', async () => {
    const { server, source } = open(range(200), { prefetch: 10 });
    server.latency = 100;
    void pipeline(source).forEach(nothing);
    await advance(150);
    expect(server.pending.size).toBeLessThanOrEqual(11);
    await advance(20_000);
    expect(server.verdicts()).toHaveLength(200);
  });

  it('holds when the client repeats a pull after a reconnection', async () => {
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

  it('is nothing until a message is wanted', async () => {
    const { server, source } = open([0]);
    await advance(5000);
    expect(await pipeline(source).take(0).toArray()).toEqual([]);
    expect([server.requests, server.pulls]).toEqual([0, []]);
  });
});

describe('a message that is held for long', () => {
  it.each([
    ['ack_wait', { ack_wait: nanos(1000) }],
    ['the shortest step of backoff', { ack_wait: nanos(9000), backoff: [9000, 1000, 5000].map(nanos) }],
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

  it('follows a change of ack_wait', async () => {
    const { server, source } = open([0]);
    void pipeline(source).forEach(() => sleep(Infinity));
    await advance(0);
    server.config = { ack_wait: nanos(400) };
    await advance(15_000);
    server.heard.length = 0;
    await advance(400);
    expect(server.heard).toHaveLength(4);
  });

  it('is the only kind that is renewed', async () => {
    const { server, source } = open(range(100), { prefetch: 2 });
    void pipeline(source).forEach(() => sleep(1000));
    await advance(120_000);
    expect(server.heard).toEqual(range(100).map((id) => `ack ${id}`));
  });

  itAtScale('shares one timer with 20,000 others, and few requests', async () => {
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

  it('runs once, whether it is in a stage or before one', async () => {
    const { server, seen } = holding();
    await advance(0);
    server.publish(0, 1, 2);
    await advance(10_000);
    expect([seen, server.heard]).toEqual([range(3), each('ack', range(3))]);
  });

  it('is not given back at an exit while a stage works on it', async () => {
    const { server, stop, run } = holding();
    await advance(0);
    stop.abort();
    server.publish(0);
    await advance(1000);
    expect([run.status, server.verdicts()]).toEqual(['resolved', ['ack 0', 'nak 1', 'nak 2']]);
  });

  it("runs again if the user's code gave it back", async () => {
    const { seen } = holding(
      (message) => message.id === 0 && message.info.deliveryCount === 1 && message.nak(),
    );
    await advance(10_000);
    expect(seen).toEqual([0, 1, 2, 0]);
  });

  it('is told from one in the same place of a new stream', async () => {
    const { server, seen } = holding();
    await advance(0);
    server.created++;
    server.publish(0);
    await advance(10_000);
    expect(seen).toEqual([0, 1, 2, 0]);
  });
});

describe('an exit', () => {
  it('by the signal in a pause gives back what no stage has, and ends after the resume', async () => {
    const { server, stop, source } = open(range(4));
    const pause = new PauseTokenSource();
    const run = track(
      pipeline(source, { pause: pause.token }).forEach(() => void pause.pause(), { window: 1 }),
    );
    await advance(0);
    stop.abort();
    await advance(1000);
    expect([run.status, server.verdicts()]).toEqual(['pending', ['ack 0', ...each('nak', [1, 2, 3])]]);
    pause.resume();
    await advance(0);
    expect(run.status).toBe('resolved');
  });

  it('by the signal finishes what is inside, and gives back the rest at once', async () => {
    const { server, stop, source } = open(range(4), { prefetch: 4 });
    const run = track(pipeline(source).forEach(() => sleep(60_000), { window: 1 }));
    await advance(0);
    stop.abort();
    await advance(0);
    expect(server.verdicts()).toEqual(each('nak', [1, 2, 3]));
    await advance(60_000);
    expect([run.status, server.heard.at(-1), server.pulls]).toEqual(['resolved', 'ack 0', [4]]);
    expect([vi.getTimerCount(), listenersOn(stop.signal)]).toEqual([0, 0]);
  });

  it('by the signal sends a part batch on', async () => {
    const { server, stop, source } = open(range(3));
    const run = track(pipeline(source).batch({ size: 10 }).forEach(nothing));
    await advance(0);
    stop.abort();
    await advance(1000);
    expect([run.status, server.verdicts()]).toEqual(['resolved', each('ack', range(3))]);
  });

  it('by a signal that is already aborted asks for nothing', async () => {
    const { server, source } = open([0], { signal: AbortSignal.abort() });
    expect([await pipeline(source).toArray(), server.requests, server.pulls]).toEqual([[], 0, []]);
  });

  it('gives back what an open pull still brings, and spends only one delivery of each', async () => {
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
  ])('by %s gives back all that is not done, and leaves nothing', async (_, use) => {
    const { server, stop, source } = open(range(6));
    const run = track(use(source));
    await advance(1000);
    expect(run.status).not.toBe('pending');
    expect(server.verdicts()).toEqual(['ack 0', ...each('nak', range(5, 1))]);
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
    expect([run.status, server.verdicts()]).toEqual(['resolved', each('nak', range(5))]);
  });

  it('does not wait for a server to which nothing is owed', async () => {
    const { server, stop, source } = open([]);
    const run = track(pipeline(source).toArray());
    await advance(0);
    server.state = 'down';
    stop.abort();
    await advance(3000);
    expect([run.value, vi.getTimerCount()]).toEqual([[], 0]);
  });

  it('fails when the server stays away for 30 seconds', async () => {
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

describe('an outage', () => {
  it('loses no verdict', async () => {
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
    expect([run.status, server.verdicts()]).toEqual(['resolved', ['ack 0', 'ack 2', 'nak 3', 'term 1']]);
  });

  it('is outlasted at the start, and later', async () => {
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
  ])('of pulls that %s at once is no cause to spin', async (_, fetch) => {
    const { server, source } = open([]);
    const spy = vi.spyOn(server, 'fetch').mockImplementation(fetch as never);
    const run = track(pipeline(source).toArray());
    await advance(999);
    expect([run.status, spy.mock.calls.length]).toEqual(['pending', 4]);
  });

  it('is not mistaken for a server that takes 3 seconds to answer', async () => {
    const { server, stop, source } = open([0]);
    const run = track(pipeline(source).forEach(() => sleep(10)));
    await advance(0);
    server.latency = 3000;
    stop.abort();
    await advance(40_000);
    expect([run.status, vi.getTimerCount()]).toEqual(['resolved', 0]);
  });

  it('may include a denial long after one that only a renewal met', async () => {
    const { server, source } = open([]);
    const run = track(pipeline(source).forEach(() => sleep(10_000)));
    await advance(0);
    vi.spyOn(server, 'info').mockRejectedValue(named('ConsumerNotFoundError'));
    for (const id of [0, 1]) {
      server.publish(id);
      await advance(600_000);
    }
    expect([run.status, server.verdicts()]).toEqual(['pending', ['ack 0', 'ack 1']]);
  });

  it('may begin and end with a denial', async () => {
    const { server, source } = open([0]);
    vi.spyOn(server, 'info')
      .mockRejectedValueOnce(named('ConsumerNotFoundError'))
      .mockImplementationOnce(() => sleep(5000).then(throws(named('TimeoutError'))))
      .mockRejectedValueOnce(named('ConsumerNotFoundError'));
    const run = track(pipeline(source).forEach(nothing));
    await advance(10_000);
    expect([run.status, server.heard]).toEqual(['pending', ['ack 0']]);
  });

  it('may include a moment in which the consumer is denied', async () => {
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
  ['deleted', 'ConsumerNotFoundError'],
  ['closed', 'ClosedConnectionError'],
] as const)('once it is %s', (state, name) => {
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

describe('what cannot be served', () => {
  it.each([
    [{ ack_policy: 'none' }, /"workers" must have ack_policy "explicit", got "none".*ordered/],
    [{ ack_policy: 'all' }, /got "all"/],
    [{ max_deliver: 1 }, /max_deliver above 1/],
    [{ max_expires: nanos(500) }, /max_expires of at least 1000 ms, got 500 ms/],
    [{ priority_groups: ['a'] }, /priority_groups/],
  ])('%j fails the run before any pull', async (config, message) => {
    const { server, source } = open([0], {}, config);
    await expect(pipeline(source).toArray()).rejects.toThrow(message);
    expect(server.pulls).toEqual([]);
  });

  it.each([
    named('JetStreamStatusError', { code: 400 }),
    named('RequestError', { cause: named('PermissionViolationError') }),
    named('DrainingConnectionError'),
  ])('a pull that meets a $name fails the run', async (error) => {
    const { server, source } = open([0]);
    vi.spyOn(server, 'fetch').mockRejectedValue(error);
    await expect(pipeline(source).toArray()).rejects.toBe(error);
  });

  const consumer = new FakeConsumer();
  it.each([
    [undefined, {}, TypeError, /^consumer must be a JetStream consumer.*got undefined/],
    [Promise.resolve(consumer), {}, TypeError, /got a promise/],
    [{ isPushConsumer: () => true }, {}, TypeError, /got a push consumer/],
    [consumer, 5, TypeError, /^options must be an object, got 5/],
    [consumer, AbortSignal.abort(), TypeError, /the signal itself/],
    [consumer, { signal: new AbortController() }, TypeError, /^signal must be/],
    [consumer, { onSkipped: 'discard' }, TypeError, /^onSkipped must be a function/],
    [consumer, { prefetch: '1' }, TypeError, /^prefetch must be/],
    ...[0, 1.5, NaN, Infinity].map((prefetch) => [consumer, { prefetch }, RangeError, /^prefetch must be/]),
  ])('a bad argument throws (%#)', (given, options, type, message) => {
    const call = () => fromJetStream(given as never, options as never);
    expect(call).toThrow(type as never);
    expect(call).toThrow(message as RegExp);
  });
});
