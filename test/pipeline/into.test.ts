import { Writable } from 'node:stream';
import { Channel, ChannelClosedError, PauseTokenSource, pipeline, sleep } from 'millrace';
import { describe, expect, it } from 'vitest';
import { advance, flush, gate, range, throws, track, useFakeTime } from '../support/async.js';
import { counter, drops, trackedSource } from '../support/sources.js';

useFakeTime();

describe('into a channel', () => {
  it.each([undefined, false])('sends with backpressure (close: %s)', async (close) => {
    const target = new Channel<number>({ capacity: 2 });
    const source = new PauseTokenSource();
    const result = pipeline(range(4), { pause: source.token }).into(target, { close });
    await source.pause({ timeout: 0 });
    source.resume();
    expect(await Promise.all(range(4).map(() => target.receive()))).toEqual(range(4));
    await result;
    expect(target.closed).toBe(close ?? true);
  });

  it("closes the channel with the run's error, even if that error is undefined", async () => {
    const [first, second] = [new Channel(), new Channel()];
    await expect(pipeline([1]).map(throws('why')).into(first)).rejects.toBe('why');
    await expect(pipeline([1]).map(throws(undefined)).into(second)).rejects.toBeUndefined();
    await expect(first.completion).rejects.toBe('why');
    await expect(second.completion).rejects.toThrow('the pipeline failed with undefined');
  });

  it.each(['cancel', 'abort'])('drops the unsent item on %s', async (how) => {
    const target = new Channel<number>();
    const controller = new AbortController();
    const { dropped, onDrop } = drops();
    const result = pipeline(range(3), { onDrop, signal: controller.signal }).into(target);
    if (how === 'cancel') target.cancel();
    else controller.abort(new ChannelClosedError());
    await expect(result).rejects.toBeInstanceOf(ChannelClosedError);
    expect(dropped).toEqual([[0, 'into']]);
  });
});

it("applies the run's timeout to closing a web stream", async () => {
  const stream = new WritableStream({ close: () => gate().promise });
  const result = track(
    pipeline([1], { timeout: 50 })
      .tap(() => sleep(20))
      .into(stream),
  );
  await advance(49);
  expect(result.status).toBe('pending');
  await advance(1);
  expect([result.error.name, stream.locked]).toEqual(['TimeoutError', false]);
});

/** A Node stream whose writes each stay in progress until the test ends them. */
function slowWritable() {
  const writes: { item: unknown; done(error?: Error): void }[] = [];
  const stream = new Writable({
    objectMode: true,
    highWaterMark: 3,
    write: (item, _, done) => void writes.push({ item, done }),
  });
  return { stream, writes };
}

describe('into a Node stream', () => {
  it.each([true, false])(
    'writes with backpressure, and settles an item once it is written (close: %s)',
    async (close) => {
      const { stream, writes } = slowWritable();
      const source = counter('sync', 5);
      const { items, settled } = trackedSource(source);
      const run = track(pipeline(items).into(stream, { close }));
      await flush();
      expect([source.pulled, settled]).toEqual([3, []]);
      for (const index of range(5)) {
        expect(run.status).toBe('pending');
        writes[index]!.done();
        await flush();
        expect(settled).toHaveLength(index + 1);
      }
      expect([run.status, stream.closed, stream.eventNames()]).toEqual(['resolved', close, []]);
    },
  );

  it("fails with the stream's error, and drops the unwritten items", async () => {
    const { stream, writes } = slowWritable();
    const { dropped, onDrop } = drops();
    const run = pipeline(range(9), { onDrop }).into(stream, { close: false });
    writes[0]!.done();
    writes[1]!.done(new Error('disk full'));
    await expect(run).rejects.toThrow('disk full');
    expect(dropped.map(([item]) => item)).toEqual([1, 2]);
  });

  it("destroys the stream with the run's error, without waiting for a stuck write", async () => {
    const { stream } = slowWritable();
    const { items, settled } = trackedSource([0]);
    const run = track(pipeline(items, { timeout: 5 }).into(stream));
    await advance(5);
    expect([run.error.name, stream.errored, settled]).toEqual(['TimeoutError', run.error, ['0 unfinished']]);
  });

  it("fails with an error from the stream's final, or from an item of the wrong type", async () => {
    const final = (done) => done(new Error('no flush'));
    await expect(pipeline([]).into(new Writable({ final }))).rejects.toThrow('no flush');
    await expect(pipeline([1]).into(new Writable())).rejects.toHaveProperty('code', 'ERR_INVALID_ARG_TYPE');
  });
});

it.each<[string, () => [any, () => unknown]]>([
  [
    'a channel that closes with items in it',
    () => {
      const channel = new Channel({ capacity: 1 });
      return [channel, () => (channel.trySend(0), channel.close())];
    },
  ],
  [
    'a web stream that fails',
    () => {
      let controller;
      return [
        new WritableStream({ start: (given) => void (controller = given) }),
        () => controller.error(new Error('left')),
      ];
    },
  ],
  ...(['destroy', 'end'] as const).map((how): [string, () => [any, () => unknown]] => [
    `a Node stream, on ${how}`,
    () => {
      const { stream } = slowWritable();
      return [stream, () => stream[how]()];
    },
  ]),
])('ends the run at once for %s, while the source is quiet', async (_, make) => {
  const [target, kill] = make();
  const source = new Channel();
  const run = track(pipeline(source).into(target));
  await flush();
  kill();
  await flush();
  expect([run.status, source.stats().waiting]).toEqual(['rejected', 0]);
  await expect(pipeline(source).into(target)).rejects.toThrow();
});

describe('a Node Writable that refuses one item outright', () => {
  function slowTarget() {
    const written: string[] = [];
    const write = (chunk, _, callback) => (written.push(String(chunk)), void flush().then(() => callback()));
    return { written, target: new Writable({ write }) };
  }

  it.each([
    ['of the wrong type', 5, 'ERR_INVALID_ARG_TYPE'],
    ['after another caller has ended it', 'end', 'ERR_STREAM_PREMATURE_CLOSE'],
  ])('drops only that item: %s', async (_, last, code) => {
    const { dropped, onDrop } = drops();
    const { written, target } = slowTarget();
    const run = pipeline(['a', 'b', last], { onDrop })
      .tap((item) => item === 'end' && target.end())
      .into(target, { close: false });
    await expect(run).rejects.toMatchObject({ code });
    await flush();
    expect([written, dropped]).toEqual([['a', 'b'], [[last, 'into']]]);
  });
});
