// What `into` requires of each kind of target, and the state of the target afterwards.
import { EventEmitter } from 'node:events';
import { Duplex, Writable } from 'node:stream';
import { Channel, ChannelClosedError, MillraceError, pipeline } from 'millrace';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { advance, flush, gate, range, throws, track, useFakeTime } from '../support/async.js';
import { counter, drops, trackedSource } from '../support/sources.js';

useFakeTime();
afterEach(() => void vi.restoreAllMocks());

const CLOSED_EARLY = {
  code: 'ERR_STREAM_PREMATURE_CLOSE',
  message: 'the target of into closed before the run had ended',
};
const takesAll = { objectMode: true, write: (_, __, done) => done() };
const lastRow = (items) => items.stats().stages.at(-1);

/** The minimum that `NodeWritable` requires. The test calls its write callbacks and emits its events. */
function bareWritable() {
  const answers: ((error?: Error) => void)[] = [];
  const write = (...[, answer]: any[]) => (answers.push(answer), true);
  return Object.assign(new EventEmitter(), { answers, write, end: vi.fn() });
}

/** A web stream whose writes and abort each stay in progress until the test ends them. */
function slowWebStream() {
  const writes: ReturnType<typeof gate<void>>[] = [];
  const aborting = gate();
  const write = () => (writes.push(gate()), writes.at(-1)!.promise);
  return { writes, aborting, stream: new WritableStream({ write, abort: () => aborting.promise }) };
}

it.each([undefined, null, {}, { write() {} }, { on() {} }])('refuses %o as a target', async (target) => {
  const source = counter();
  await expect(pipeline(source).into(target as never)).rejects.toThrow(
    /^target must be a Channel or a web WritableStream or a Node Writable, got /,
  );
  expect(source.pulled).toBe(0);
});

describe('the statistics of into', () => {
  it('count an item once it is written, and count as busy the time in which any write is pending', async () => {
    const target = bareWritable();
    const source = new Channel<number>({ capacity: 3 });
    const items = pipeline(source);
    const run = items.into(target, { close: false });
    for (const item of range(3)) source.trySend(item);
    await advance(10);
    expect(lastRow(items)).toMatchObject({ name: 'into', received: 3, emitted: 0, held: 3, running: 1 });
    target.answers[0]!();
    await advance(10);
    expect(lastRow(items)).toMatchObject({ emitted: 1, held: 2, running: 1, busyTime: 20 });
    target.answers[1]!();
    target.answers[2]!();
    await advance(10);
    source.close();
    await run;
    expect(lastRow(items)).toMatchObject({ emitted: 3, held: 0, running: 0, failed: 0, busyTime: 20 });
  });

  it('count one failure for a failed write, and no later write as done', async () => {
    const target = bareWritable();
    const { items: source, settled } = trackedSource(range(3));
    const items = pipeline(source);
    const run = items.into(target);
    target.answers[0]!();
    target.answers[1]!(new Error('disk full'));
    target.answers[2]!();
    await expect(run).rejects.toThrow('disk full');
    expect(settled).toEqual(['0 done', '1 unfinished', '2 unfinished']);
    expect(lastRow(items)).toMatchObject({ emitted: 1, failed: 1, dropped: 2, running: 0 });
  });

  it('count no failure for a send that an abort cancelled', async () => {
    const controller = new AbortController();
    const items = pipeline([0], { signal: controller.signal });
    const run = items.into(new Channel());
    controller.abort('stop');
    await expect(run).rejects.toBe('stop');
    expect(lastRow(items)).toMatchObject({ emitted: 0, failed: 0, dropped: 1 });
  });
});

describe('a channel as the target', () => {
  it('still delivers a send that was pending when the channel closed, and then fails the run', async () => {
    const target = new Channel<number>();
    const { items, settled } = trackedSource([7, 8]);
    const run = track(pipeline(items).into(target));
    await flush();
    target.close();
    await flush();
    expect(run.status).toBe('pending');
    expect(await target.receive()).toBe(7);
    await flush();
    expect([run.error, settled]).toEqual([expect.any(ChannelClosedError), ['7 done']]);
  });

  it('fails the run as a send would, if it is closed', async () => {
    const target = new Channel({ name: 'out' });
    target.close();
    const refusal = await target.send(0).catch((error) => error);
    expect(refusal).toBeInstanceOf(ChannelClosedError);
    await expect(pipeline(new Channel()).into(target)).rejects.toThrow(refusal);
  });

  it('may be a custom sender, whose send is called only when trySend fails', async () => {
    const sender = {
      trySend: (item) => item !== 1,
      send: vi.fn().mockResolvedValue(undefined),
      close: vi.fn(),
    };
    await pipeline(range(3)).into(sender as never);
    expect([sender.send.mock.calls.map(([item]) => item), sender.close.mock.calls]).toEqual([
      [1],
      [[undefined]],
    ]);
  });
});

describe('a web stream as the target', () => {
  it('gets one write at a time', async () => {
    const { stream, writes } = slowWebStream();
    const source = counter('sync', 2);
    const run = track(pipeline(source).into(stream));
    for (const index of range(2)) {
      await flush();
      expect(source.pulled).toBe(index + 1);
      writes[index]!.open();
    }
    await flush();
    expect(run.status).toBe('resolved');
  });

  it.each([0, 1])('is awaited while it aborts, after %i finished writes', async (count) => {
    const { stream, writes, aborting } = slowWebStream();
    const source = new Channel<number>({ capacity: 1 });
    const run = track(pipeline(source).into(stream));
    if (count > 0) source.trySend(0);
    await flush();
    writes[0]?.open();
    source.close('why');
    await flush();
    expect([run.status, stream.locked]).toEqual(['pending', true]);
    aborting.open();
    await flush();
    expect([run.error, stream.locked]).toEqual(['why', false]);
  });

  it('is not awaited behind a write that hangs', async () => {
    const { stream } = slowWebStream();
    const run = track(pipeline([0], { timeout: 5 }).into(stream));
    await advance(5);
    expect([run.error.name, stream.locked]).toEqual(['TimeoutError', false]);
  });

  it('names into in the error when closing times out', async () => {
    const run = track(pipeline([], { timeout: 5 }).into(new WritableStream({ close: () => gate().promise })));
    await advance(5);
    expect(run.error.message).toMatch(/^into timed out after 5 ms/);
  });

  it('fails the run if it has closed already', async () => {
    const stream = new WritableStream();
    await stream.close();
    await expect(pipeline(new Channel()).into(stream)).rejects.toThrow(
      new MillraceError('the target of into has closed'),
    );
  });

  it('may lack `closed`, and a failed write then fails the run once the abort has finished', async () => {
    const aborting = gate();
    const writer = {
      write: () => Promise.reject('full'),
      close: async () => {},
      abort: () => aborting.promise,
      releaseLock: vi.fn(),
    };
    const run = track(pipeline([0]).into({ getWriter: () => writer }));
    await flush();
    expect(run.status).toBe('pending');
    aborting.open();
    await flush();
    expect([run.error, writer.releaseLock.mock.calls.length]).toEqual(['full', 1]);
  });
});

describe('a Node stream as the target', () => {
  it('gets no item until its earlier writes have drained', async () => {
    const answers: (() => void)[] = [];
    const write = (_, __, done) => void answers.push(done);
    const stream = new Writable({ objectMode: true, highWaterMark: 1, write });
    stream.write('earlier');
    const source = counter('sync', 1);
    track(pipeline(source).into(stream));
    await flush();
    expect(source.pulled).toBe(0);
    answers[0]!();
    await flush();
    expect(source.pulled).toBe(1);
  });

  it('is awaited until it has closed, as a file does after it has finished', async () => {
    const closing = gate();
    const destroy = (_, done) => void closing.promise.then(() => done());
    const stream = new Writable({ ...takesAll, destroy });
    const run = track(pipeline([0]).into(stream));
    await flush();
    expect([stream.writableFinished, run.status]).toEqual([true, 'pending']);
    closing.open();
    await flush();
    expect(run.status).toBe('resolved');
  });

  it.each([
    ['that is not destroyed at its end', () => new Writable({ ...takesAll, autoDestroy: false })],
    ['that emits no close', () => new Writable({ ...takesAll, emitClose: false })],
    ['whose readable side is still open', () => new Duplex({ ...takesAll, read() {} })],
  ])('is awaited only until it has finished, if it is a stream %s', async (_, make) => {
    const stream = make();
    const run = track(pipeline([0]).into(stream));
    await flush();
    expect([stream.writableFinished, run.status]).toEqual([true, 'resolved']);
  });

  it('may have a write that takes no callback, such as one patched by middleware', async () => {
    const calls: unknown[] = [];
    const write = (chunk, _encoding) => calls.push(chunk) > 0;
    const run = track(pipeline(['a']).into(Object.assign(bareWritable(), { write }), { close: false }));
    await flush();
    expect([run.status, calls]).toEqual(['resolved', ['a']]);
  });

  it.each(['finish', 'close'])('fails the run with a %s that comes early', async (event) => {
    const target = bareWritable();
    const run = track(pipeline(new Channel()).into(target));
    target.emit(event);
    await flush();
    expect(run.error).toMatchObject(CLOSED_EARLY);
  });

  it('fails the run if it closes without finishing once it has been ended', async () => {
    const target = bareWritable();
    const run = track(pipeline([]).into(target));
    await flush();
    target.emit('close');
    await flush();
    expect(target.end).toHaveBeenCalledOnce();
    expect(run.error).toMatchObject(CLOSED_EARLY);
  });

  it.each([
    ['its error', new Error('gone'), { message: 'gone' }],
    ['a premature close', undefined, CLOSED_EARLY],
  ])('fails even an empty run with %s if it was destroyed before', async (_, error, expected) => {
    const stream = new Writable().on('error', () => {}).destroy(error);
    await flush();
    await expect(pipeline(new Channel()).into(stream)).rejects.toMatchObject(expected);
    await expect(pipeline([]).into(stream)).rejects.toMatchObject(expected);
  });

  it.each([
    ['close', 'rejected'],
    ['finish', 'resolved'],
  ])('is not ended again after a %s that comes with its last write callback', async (event, status) => {
    const target = bareWritable();
    const run = track(pipeline([0]).into(target));
    await flush();
    target.answers[0]!();
    target.emit(event);
    await flush();
    expect([run.status, run.error?.code, target.end.mock.calls]).toEqual([
      status,
      status === 'rejected' ? CLOSED_EARLY.code : undefined,
      [[]],
    ]);
  });

  it("fails the run with the stream's own error, and not with the error of an interrupted write", async () => {
    const target = bareWritable();
    const run = track(pipeline([0]).into(target));
    await flush();
    const errored = new Error('disk full');
    Object.assign(target, { errored }).answers[0]!(new Error('write after destroy'));
    await flush();
    expect(run.error).toBe(errored);
  });

  it('names into in the error when ending times out, and may lack a destroy method', async () => {
    const run = track(pipeline([], { timeout: 5 }).into(bareWritable()));
    await advance(5);
    expect(run.error.message).toMatch(/^into timed out after 5 ms/);
    await expect(pipeline([0]).map(throws('why')).into(bareWritable())).rejects.toBe('why');
  });

  it('does not give its pending writes to onDrop when the run is aborted', async () => {
    const { dropped, onDrop } = drops();
    const target = bareWritable();
    const items = pipeline(range(2), { onDrop, timeout: 5 });
    const run = track(items.into(target));
    await advance(5);
    expect([run.error.name, dropped]).toEqual(['TimeoutError', []]);
    expect(lastRow(items)).toMatchObject({ emitted: 0, held: 0, running: 0 });
  });

  it.each(['stdout', 'stderr'] as const)('stays open if it is %s', async (name) => {
    const stream = new Writable(takesAll);
    vi.spyOn(process, name, 'get').mockReturnValue(stream as never);
    await pipeline([0]).into(stream);
    await expect(pipeline([0]).map(throws('why')).into(stream)).rejects.toBe('why');
    expect([stream.writableEnded, stream.destroyed]).toEqual([false, false]);
  });
});
