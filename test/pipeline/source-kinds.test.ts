import { EventEmitter } from 'node:events';
import { createInterface } from 'node:readline';
import { Duplex, PassThrough, Readable } from 'node:stream';
import { Channel, fromCallback, latest, lines, merge, PauseTokenSource, pipeline, zip } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { flush, gate, throws, track } from '../support/async.js';

describe('an array', () => {
  it('is read through an iterator of its own, if it has one', async () => {
    const items = Object.assign([1, 2], { [Symbol.iterator]: () => ['own'].values() });
    expect(await pipeline(items).toArray()).toEqual(['own']);
  });

  it('has its getters called only for the items that are pulled', async () => {
    const get = vi.fn(() => 'made');
    const items = Object.defineProperties<string[]>([], { 0: { get }, 1: { get } });
    expect([await pipeline(items).take(1).toArray(), get.mock.calls.length]).toEqual([['made'], 1]);
  });
});

describe('an async iterable', () => {
  const endless = () => ({ next: async () => ({ done: false, value: 1 }) });

  it('can be stopped early without a return method', async () => {
    expect(
      await pipeline({ [Symbol.asyncIterator]: endless })
        .take(1)
        .toArray(),
    ).toEqual([1]);
  });

  it('is neither listened to nor destroyed, if it is an emitter but no stream', async () => {
    const source = Object.assign(new EventEmitter(), { [Symbol.asyncIterator]: endless, destroy: vi.fn() });
    await pipeline(source).take(1).toArray();
    expect([source.eventNames(), source.destroy.mock.calls]).toEqual([[], []]);
  });

  it('is read normally if it has a pipe method but no other method of a stream', async () => {
    expect(
      await pipeline({ [Symbol.asyncIterator]: endless, pipe() {} })
        .take(1)
        .toArray(),
    ).toEqual([1]);
  });

  it('is subscribed to when through returns it', async () => {
    const pushed = fromCallback((push, stop) => (push('a'), stop()));
    expect(
      await pipeline([])
        .through(() => pushed as never)
        .toArray(),
    ).toEqual(['a']);
  });
});

describe('a pause, while flatMap waits for an item of', () => {
  const working = () => ({ [Symbol.asyncIterator]: () => ({ next: () => gate<never>().promise }) });

  it.each<[string, string, () => any]>([
    ['an async iterator', 'pending', working],
    ['a merge with an async iterator', 'pending', () => merge(working(), new Channel())],
    ['a zip with an async iterator', 'pending', () => zip(working(), new Channel())],
    ['a merge of channels', 'resolved', () => merge(new Channel(), new Channel())],
    ['a zip of channels', 'resolved', () => zip(new Channel(), new Channel())],
    ["a channel's iterator", 'resolved', () => new Channel()[Symbol.asyncIterator]()],
    ['a Node stream', 'resolved', () => new PassThrough()],
    ['a web stream', 'resolved', () => new ReadableStream()],
    ['a readline interface', 'resolved', () => createInterface({ input: new PassThrough() })],
  ])('%s, is %s', async (_, status, open) => {
    const source = new PauseTokenSource();
    track(pipeline([0], { pause: source.token }).flatMap(open).toArray());
    await flush();
    const paused = track(source.pause());
    await flush();
    expect(paused.status).toBe(status);
  });
});

describe('a web stream', () => {
  it.each(Object.entries({ merge, zip, latest, lines }))(
    'is told that %s has ended',
    async (name, wrap: any) => {
      const cancel = vi.fn();
      await wrap(new ReadableStream({ cancel })).return();
      expect(cancel.mock.calls).toMatchObject([[{ name: 'AbortError', message: `${name} has ended` }]]);
    },
  );

  it('needs only a getReader method', async () => {
    const stream = new ReadableStream({ pull: (controller) => controller.enqueue(1) });
    const bare = { getReader: () => stream.getReader() };
    expect([
      await pipeline(bare as never)
        .take(2)
        .toArray(),
      stream.locked,
    ]).toEqual([[1, 1], false]);
  });
});

describe('a Node stream', () => {
  function halfOpen() {
    const stream = new Duplex({
      allowHalfOpen: true,
      objectMode: true,
      read() {},
      write: (_, __, done) => done(),
    });
    for (const item of ['a', null]) stream.push(item);
    return stream;
  }

  it('gets one error listener, however many sources are made of it', () => {
    const stream = new PassThrough();
    for (const wrap of [merge, zip, lines] as any[]) wrap(stream);
    expect(stream.listenerCount('error')).toBe(1);
  });

  it('stays open after its input has ended if it is half-open, and is ended with the run', async () => {
    const stream = halfOpen();
    const writable = await pipeline(stream)
      .batch({ size: 9 })
      .map(() => flush().then(() => stream.writable))
      .toArray();
    expect([writable, stream.writableEnded]).toEqual([[true], true]);
  });

  it('is destroyed, not ended, if it is half-open and the run then fails', async () => {
    const stream = halfOpen();
    await expect(pipeline(stream).batch({ size: 9 }).forEach(throws('why'))).rejects.toBe('why');
    expect([stream.destroyed, stream.writableEnded]).toEqual([true, false]);
  });

  it('is destroyed as its input ends if it is a transform', async () => {
    const stream = new PassThrough();
    for (const item of ['a', null]) stream.push(item);
    const destroyed = pipeline(stream)
      .batch({ size: 9 })
      .map(() => flush().then(() => stream.destroyed));
    expect(await destroyed.toArray()).toEqual([true]);
  });

  it('is destroyed as its input ends if it does not allow a half-open state', async () => {
    const stream = new Duplex({ allowHalfOpen: false, read() {}, final() {} });
    for (const item of ['a', null]) stream.push(item);
    const destroyed = pipeline(stream)
      .batch({ size: 9 })
      .map(() => flush().then(() => stream.destroyed));
    expect(await destroyed.toArray()).toEqual([true]);
  });

  it.each([
    ["a server's HTTP/1 request", { httpVersionMajor: 1, method: 'POST' }, false],
    ["a client's response", { httpVersionMajor: 1, method: null }, true],
    ['an HTTP/2 request', { httpVersionMajor: 2, method: 'POST' }, true],
  ])('is destroyed when the run stops, as %s, %o (with its socket: %s)', async (_, message, attached) => {
    const stream = Object.assign(new Readable({ read() {} }), message, { socket: {} });
    await pipeline(stream).take(0).toArray();
    expect([stream.destroyed, stream.socket !== null]).toEqual([true, attached]);
  });
});
