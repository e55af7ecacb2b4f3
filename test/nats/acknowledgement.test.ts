import { AsyncLocalStorage } from 'node:async_hooks';
import { merge, pipeline, sleep, zip } from 'millrace';
import { type JetStreamOptions } from 'millrace/nats';
import { describe, expect, it, vi } from 'vitest';
import { gate, isReleased, range, throws, track, useFakeTime } from '../support/async.js';
import { type FakeMessage } from './fake-consumer.js';
import { advance, boom, each, nothing, open } from './setup.js';

useFakeTime();

describe('a message that is done', () => {
  it('is acknowledged when it is filtered out, or when its batch has been saved', async () => {
    const { server, source } = open(range(3));
    const saved = gate();
    void pipeline(source)
      .filter(({ id }) => id % 2 === 0)
      .batch({ size: 2 })
      .forEach(() => saved.promise);
    await advance(0);
    expect(server.acks()).toEqual(['ack 1']);
    saved.open();
    await advance(0);
    expect(server.acks()).toEqual(each('ack', range(3)));
  });

  it('keeps its order across pulls', async () => {
    const { source } = open(range(50), { prefetch: 4 });
    const run = pipeline(source)
      .map(({ id }) => id)
      .take(50)
      .toArray();
    await advance(5000);
    expect(await run).toEqual(range(50));
  });

  it("is not acknowledged again if the user's code has acknowledged it", async () => {
    const { server, source } = open([0, 1]);
    void pipeline(source).forEach((message) => message.id === 0 && message.term());
    await advance(0);
    expect(server.acks()).toEqual(['ack 1', 'term 0']);
  });

  it('can be garbage collected while the run continues', async () => {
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

  it('is tracked through merge, while zip refuses the source', async () => {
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

  it('is redelivered after a delay that doubles, up to a minute', async () => {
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
  ] as const)('is handled accordingly when onSkipped returns %s', async (answer, heard) => {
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
  ])('is still returned to the server when onSkipped fails the run (%#)', async (onSkipped, message) => {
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

  it("is passed to onSkipped in the run's async context", async () => {
    const store = new AsyncLocalStorage<string>();
    const seen: unknown[] = [];
    store.run('run', () => skipping(() => void seen.push(store.getStore())));
    await advance(2500);
    expect(seen).toEqual(['run', 'run']);
  });
});

describe('a message for a branch of route that has stopped reading', () => {
  function routing() {
    const { server, stop, source } = open(range(3), { onSkipped: throws(boom) });
    const run = pipeline(source).route(({ id }) => (id < 2 ? 'first' : 'rest'), {
      first: (messages) => messages.take(1).toArray(),
      rest: (messages) => messages.forEach(nothing),
    });
    return { server, stop, run: track(run) };
  }

  it('is redelivered after a growing delay, because this run would only pull it again', async () => {
    const { server, run } = routing();
    await advance(10_000);
    expect(server.acks()).toEqual([
      ...each('ack', [0, 2]),
      ...[1, 2, 4, 8].map((s) => `nak 1 after ${s * 1000}`),
    ]);
    expect(run.status).toBe('pending');
  });

  it('is returned at once when no branch is left', async () => {
    const { server, source } = open(range(4));
    const run = track(
      pipeline(source).route(() => 'only', { only: (messages) => messages.take(1).toArray() }),
    );
    await advance(1000);
    expect([run.status, server.acks()]).toEqual(['resolved', ['ack 0', ...each('nak', [1, 2, 3])]]);
  });
});
