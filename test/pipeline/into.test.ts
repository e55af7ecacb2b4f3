import { Channel, ChannelClosedError, PauseTokenSource, pipeline, sleep } from 'millrace';
import { describe, expect, it } from 'vitest';
import { advance, gate, range, throws, track, useFakeTime } from '../support/async.js';
import { drops } from '../support/sources.js';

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

  it("closes it with the run's error, even one that is undefined", async () => {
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

it("holds a web stream's close to the run's timeout", async () => {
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
