// Which failure a run ends with, where the others go, and what its signals and messages say.
import { Writable } from 'node:stream';
import { Channel, fromCallback, PauseTokenSource, pipeline, sleep, track as tracked } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import {
  advance,
  errorLog,
  flush,
  gate,
  manual,
  range,
  throws,
  track,
  useFakeTime,
} from '../support/async.js';
import { drops } from '../support/sources.js';

useFakeTime();

const all = (items) => items.toArray();

/** An endless source whose cleanup throws. */
function* failsToClose(error: unknown) {
  try {
    for (;;) yield 0;
  } finally {
    throws(error)();
  }
}

describe("a run's timeout says", () => {
  it('which stages were running, and how many calls', async () => {
    const run = track(
      pipeline(range(9), { timeout: 5, name: 'load' })
        .map((n) => (n === 0 ? n : sleep(10)), { concurrency: 2 })
        .forEach(() => sleep(10), { name: 'save' }),
    );
    await advance(10);
    expect(run.error.message).toBe('"load" timed out after 5 ms (map: 2 running, save: 1 running)');
  });

  it('that it was paused', async () => {
    const pause = new PauseTokenSource();
    await pause.pause();
    const run = track(pipeline([0], { timeout: 5, pause: pause.token }).forEach(() => {}));
    await advance(5);
    expect(run.error.message).toBe('pipeline timed out after 5 ms (paused)');
  });

  it('that nothing was running', async () => {
    const run = track(pipeline([0], { timeout: 5 }).route(() => 'a', { a: () => sleep(10) }));
    await advance(10);
    expect(run.error.message).toBe('pipeline timed out after 5 ms (nothing running)');
  });
});

describe("the reason of a running call's signal", () => {
  it.each([
    ['a stage fails', (items) => items.forEach(throws('why')), '"load" failed', 'why'],
    [
      'take has enough',
      (items) => items.take(1).toArray(),
      'the stage "take" needs no more items',
      undefined,
    ],
    [
      'a loop breaks',
      async (items) => {
        for await (const item of items) return item;
      },
      '"load" has ended',
      undefined,
    ],
  ])('says so when %s', async (_, end, message, cause) => {
    const { fn, calls } = manual();
    track(end(pipeline(range(2), { name: 'load' }).map(fn, { concurrency: 2 })));
    await flush();
    calls[0]!.open();
    await flush();
    const { reason } = calls[1]!.signal;
    expect([reason.name, reason.message, reason.cause]).toEqual(['AbortError', message, cause]);
  });

  it('has the error of onSettled as its cause', async () => {
    const { fn, calls } = manual();
    const source = tracked(range(2), { onSettled: throws('no ack') });
    track(pipeline(source, { name: 'load' }).forEach(fn, { concurrency: 2 }));
    calls[0]!.open();
    await flush();
    expect(calls[1]!.signal.reason).toMatchObject({ message: '"load" failed', cause: 'no ack' });
  });
});

describe('a failure of a cleanup', () => {
  it('goes to onError when a stage has already failed', async () => {
    const { errors, onError } = errorLog();
    await expect(pipeline(failsToClose('cleanup'), { onError }).forEach(throws('why'))).rejects.toBe('why');
    expect(errors).toEqual(['cleanup']);
  });

  it('goes to onError when another cleanup has already failed', async () => {
    const { errors, onError } = errorLog();
    const run = pipeline(failsToClose('source'), { onError })
      .flatMap(() => failsToClose('stage'))
      .take(1)
      .toArray();
    await expect(run).rejects.toBe('stage');
    expect(errors).toEqual(['source']);
  });

  it('lets the stages after take finish before it fails the run', async () => {
    const { fn, calls } = manual();
    const run = track(pipeline(failsToClose('cleanup')).take(1).forEach(fn));
    await flush();
    expect([run.status, calls[0]!.signal.aborted]).toEqual(['pending', false]);
    calls[0]!.open();
    await flush();
    expect(run.error).toBe('cleanup');
  });
});

describe('a failure of onSettled', () => {
  it("does not replace a stage's failure when a loop reads the pipeline", async () => {
    const { errors, onError } = errorLog();
    const source = tracked([0], { onSettled: throws('no ack') });
    const items = pipeline(source, { onError }).map(throws('why'));
    await expect(items[Symbol.asyncIterator]().next()).rejects.toBe('why');
    expect(errors).toEqual(['no ack']);
  });

  it('goes to onError when the source has already failed', async () => {
    const { errors, onError } = errorLog();
    const channel = new Channel<number>({ capacity: 1 });
    channel.trySend(0);
    channel.close('why');
    const source = tracked(channel, { onSettled: () => flush().then(throws('no ack')) });
    await expect(pipeline(source, { onError }).toArray()).rejects.toBe('why');
    expect(errors).toEqual(['no ack']);
  });

  it('goes to onError when its item comes after the run has settled', async () => {
    const { errors, onError } = errorLog();
    const late = gate<number>();
    async function* hangs() {
      yield await late.promise;
    }
    const source = tracked(hangs(), { onSettled: throws('no ack') });
    const run = track(pipeline(source, { onError, timeout: 5 }).toArray());
    await advance(5);
    expect(run.error.name).toBe('TimeoutError');
    late.open(0);
    await flush();
    expect(errors).toEqual(['no ack']);
  });

  it('rejects the consumer of every branch', async () => {
    const channel = new Channel<number>({ capacity: 1 });
    channel.trySend(0);
    const source = tracked(channel, { onSettled: throws('no ack') });
    let end;
    const run = pipeline(source).route(() => 'a', { a: all, b: (items) => (end = all(items)) });
    await expect(run).rejects.toBe('no ack');
    await expect(end).rejects.toBe('no ack');
  });
});

it('gives onError the failure of a pick that has itself aborted the run', async () => {
  const { errors, onError } = errorLog();
  const controller = new AbortController();
  const source = new Channel<number>({ capacity: 1 });
  const pick = () => (controller.abort('stop'), throws('late')());
  const run = pipeline(source, { onError, signal: controller.signal }).route(pick, { a: all });
  source.trySend(0);
  await expect(run).rejects.toBe('stop');
  expect(errors).toEqual(['late']);
});

it.each([
  ['does not give an AbortError from a cleanup to', new DOMException('stopped', 'AbortError'), 0],
  ['gives any other error of a cleanup to', new Error('cleanup'), 1],
])('%s onError', async (_, error, count) => {
  const { errors, onError } = errorLog();
  const source = tracked([0], { onSettled: throws(error) });
  await expect(pipeline(source, { onError }).forEach(throws('why'))).rejects.toBe('why');
  expect(errors).toHaveLength(count);
});

it('does not subscribe to a push source when the signal has already aborted', async () => {
  const subscribe = vi.fn();
  const run = pipeline(fromCallback(subscribe), { signal: AbortSignal.abort('stop') }).toArray();
  await expect(run).rejects.toBe('stop');
  expect(subscribe).not.toHaveBeenCalled();
});

it("closes a branch's target cleanly when the run succeeds", async () => {
  const target = new Writable({ write: (_, __, done) => done() });
  await pipeline(['x']).route(() => 'a', { a: (items) => items.into(target) });
  expect([target.writableFinished, target.errored]).toEqual([true, null]);
});

it("does not wait for a branch's target to close once the run has failed", async () => {
  const target = new Writable({ final() {} });
  const controller = new AbortController();
  const late = gate();
  const source = new Channel<number>();
  const run = track(
    pipeline(source, { signal: controller.signal }).route(() => 'a', {
      a: (items) =>
        late.promise.then(() => {
          const written = items.into(target);
          controller.abort('stop');
          return written;
        }),
    }),
  );
  source.close();
  await flush();
  late.open();
  await flush();
  expect([run.error, target.destroyed]).toEqual(['stop', true]);
});

describe('the statistics of a run', () => {
  it('number every repeat of a name, in branches too', async () => {
    const items = pipeline([0]).map(String).map(String).map(String).map(String, { name: 'save' });
    await items.route(() => 'a', { a: (branch) => branch.forEach(() => {}, { name: 'save' }) });
    expect(items.stats().stages.map(({ name }) => name)).toEqual([
      'source',
      'map',
      'map 2',
      'map 3',
      'save',
      'route',
      'save 2',
    ]);
  });

  it('count time from the start of the run, though a branch attaches later', async () => {
    const items = pipeline([0]);
    const run = items.route(() => 'a', { a: (branch) => sleep(10).then(() => all(branch)) });
    await advance(5);
    expect(items.stats().stages[1]).toMatchObject({ name: 'route', held: 1 });
    await advance(5);
    await run;
    expect(items.stats().elapsed).toBe(10);
  });

  it('count the items that each stage dropped, and no blocked time for the consumer', async () => {
    const { dropped, onDrop } = drops();
    const items = pipeline(range(9), { onDrop, timeout: 5 }).buffer(3);
    track(items.into(new Channel()));
    await advance(5);
    expect(dropped).toHaveLength(4);
    expect(items.stats().stages.slice(1)).toMatchObject([
      { dropped: 3, blockedTime: 5 },
      { dropped: 1, blockedTime: 0 },
    ]);
  });
});
