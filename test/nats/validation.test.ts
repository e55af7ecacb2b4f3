import { pipeline } from 'millrace';
import * as entry from 'millrace/nats';
import { fromJetStream } from 'millrace/nats';
import { describe, expect, it, vi } from 'vitest';
import { useFakeTime } from '../support/async.js';
import { FakeConsumer, named, nanos } from './fake-consumer.js';
import { open } from './setup.js';

useFakeTime();

it('exports one function', () => expect(Object.keys(entry)).toEqual(['fromJetStream']));

describe('validation', () => {
  it.each([
    [{ ack_policy: 'none' }, /"workers" must have ack_policy "explicit", got "none".*ordered/],
    [{ ack_policy: 'all' }, /got "all"/],
    [{ max_deliver: 1 }, /max_deliver above 1/],
    [{ max_expires: nanos(500) }, /max_expires of at least 1000 ms, got 500 ms/],
    [{ priority_groups: ['a'] }, /priority_groups/],
  ])('a consumer with %j fails the run before any pull', async (config, message) => {
    const { server, source } = open([0], {}, config);
    await expect(pipeline(source).toArray()).rejects.toThrow(message);
    expect(server.pulls).toEqual([]);
  });

  it.each([
    named('JetStreamStatusError', { code: 400 }),
    named('RequestError', { cause: named('PermissionViolationError') }),
    named('DrainingConnectionError'),
  ])('a pull that gets a $name fails the run', async (error) => {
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
