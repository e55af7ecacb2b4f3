import { EventEmitter } from 'node:events';
import { Channel, fromCallback, fromEvent, merge, MillraceError, OverflowError, pipeline } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { flush, track } from '../support/async.js';
import { drops } from '../support/sources.js';

const pushing =
  (...items: number[]) =>
  (push: (item: number) => void, stop: () => void) => {
    for (const item of items) push(item);
    stop();
  };

describe('fromEvent', () => {
  it.each([undefined, null, { on() {} }, { off() {} }])('refuses %o as a source', (source) => {
    expect(() => fromEvent(source as never, 'data')).toThrow(
      /^source must be an EventEmitter or an EventTarget/,
    );
  });

  it('takes symbols as names', async () => {
    const [emitter, data, end] = [new EventEmitter(), Symbol('data'), Symbol('end')];
    const result = pipeline(fromEvent(emitter, data, { until: end })).toArray();
    emitter.emit(data, 1);
    emitter.emit(end);
    expect([await result, emitter.eventNames()]).toEqual([[1], []]);
  });

  it('gives the value of an event that is also the until event', async () => {
    const emitter = new EventEmitter();
    const result = track(pipeline(fromEvent(emitter, 'exit', { until: 'exit' })).toArray());
    for (const code of [1, 2]) emitter.emit('exit', code);
    await flush();
    expect([result.value, emitter.eventNames()]).toEqual([[1], []]);
  });

  it('fails on an error event that has no value', async () => {
    const emitter = new EventEmitter();
    const next = fromEvent(emitter, 'data').next();
    emitter.emit('error');
    await expect(next).rejects.toEqual(new MillraceError('an "error" event with no value'));
  });

  it('wakes its reader for each event that it waits for', async () => {
    const [emitter, seen] = [new EventEmitter(), [] as unknown[]];
    track(pipeline(fromEvent(emitter, 'data')).forEach((item) => seen.push(item)));
    for (const count of [1, 2, 3]) {
      emitter.emit('data', count);
      await flush();
      expect(seen).toHaveLength(count);
    }
  });

  it('keeps an event in its buffer, subject to overflow, when merge takes another item first', async () => {
    const [emitter, other, onDrop] = [new EventEmitter(), new Channel(), vi.fn()];
    const items = merge(fromEvent(emitter, 'data', { capacity: 1, overflow: 'drop-oldest', onDrop }), other);
    const first = items.next();
    emitter.emit('data', 'stale');
    other.trySend('x');
    await flush();
    emitter.emit('data', 'fresh');
    expect([(await first).value, (await items.next()).value, onDrop.mock.calls]).toEqual([
      'x',
      'fresh',
      [['stale']],
    ]);
  });
});

describe('fromCallback', () => {
  it('never subscribes if it is closed or aborted before its first pull', async () => {
    const subscribe = vi.fn();
    await fromCallback(subscribe).return!();
    await expect(fromCallback(subscribe, { signal: AbortSignal.abort('stop') }).next()).rejects.toBe('stop');
    expect(subscribe).not.toHaveBeenCalled();
  });

  it('drops its buffer on an abort that comes after the producer has stopped', async () => {
    const [controller, onDrop] = [new AbortController(), vi.fn()];
    const items = fromCallback(pushing(1, 2, 3), { signal: controller.signal, onDrop });
    await items.next();
    await flush();
    controller.abort('stop');
    await expect(items.next()).rejects.toBe('stop');
    expect(onDrop.mock.calls).toEqual([[2], [3]]);
  });

  it("gives its remaining items to its own onDrop, and not to the pipeline's, when the run stops", async () => {
    const [own, { dropped, onDrop }] = [vi.fn(), drops()];
    await pipeline(fromCallback(pushing(1, 2), { onDrop: own }), { onDrop })
      .take(1)
      .toArray();
    expect([own.mock.calls, dropped]).toEqual([[[2]], []]);
  });

  it("gives the pipeline's onDrop its remaining items when the run stops, but not the items that overflowed", async () => {
    const [onError, { dropped, onDrop }] = [vi.fn(), drops()];
    const items = fromCallback(pushing(1, 2, 3), { capacity: 2, overflow: 'drop-newest', onError });
    await pipeline(items, { onDrop }).take(1).toArray();
    expect([dropped, onError.mock.calls]).toEqual([[[2, 'source']], []]);
  });

  it.each([
    [undefined, 'fromCallback'],
    ['ticks', '"ticks"'],
  ])('with the name %s, overflows as %s', async (name, label) => {
    await expect(pipeline(fromCallback(pushing(1, 2), { capacity: 1, name })).toArray()).rejects.toEqual(
      new OverflowError(`${label} overflowed its capacity of 1`),
    );
  });
});
