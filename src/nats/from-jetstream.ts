import { checkCallback, checkNumber, orDefault } from '../core/arguments.js';
import { warnOfMistakes } from '../core/mistakes.js';
import { checkWaitOptions } from '../core/options.js';
import { sourceOf } from '../pipeline/sources/open.js';
import { track } from '../pipeline/tracking/track.js';
import type { JetStreamConsumer, JetStreamMessage } from './client.js';
import { MessageReader } from './message-reader.js';
import { checkConsumer } from './consumer-config.js';
import type { AckKind } from './ack.js';

/**
 * What {@link JetStreamOptions.onSkipped} decides about a skipped message.
 *
 * `'discard'` tells the server never to deliver the message again. A number has it delivered again after that
 * many milliseconds, and must be finite and not negative.
 */
export type SkipAnswer = 'discard' | number;

/** The options of {@link fromJetStream}. */
export interface JetStreamOptions<M extends JetStreamMessage = JetStreamMessage> {
  /**
   * The most messages that the source holds, in addition to those that the pipeline has taken.
   *
   * Lower it for slow jobs, which other workers could otherwise be doing. Also lower it if very large
   * messages arrive in bursts among small ones. The source sizes each request by recent messages, and the
   * server disconnects a client that falls 64 MiB behind.
   *
   * @defaultValue 256
   */
  prefetch?: number | undefined;
  /**
   * Ends the source without an error when it aborts, for a graceful shutdown.
   *
   * The stages finish the messages that they have taken, and the other messages are returned to the server. A
   * paused run ends only after it is resumed. To abort the stages too, use the pipeline's own `signal`.
   */
  signal?: AbortSignal | undefined;
  /**
   * Decides what happens to a message that a stage's `onError` skipped.
   *
   * Return `'discard'` to drop the message for good, or a delay in milliseconds to have it delivered again.
   * If you return nothing, the delay is one second after the first delivery, and doubles with each delivery
   * up to a minute. When a stage skips a batch, every message in that batch is skipped.
   *
   * The function may be async, and several calls may overlap. A message that waits for its answer counts towards
   * `prefetch`, and the run does not end before every answer is in. If the function throws, the run fails, and the message gets
   * the default delay. When `'discard'` is the only result of an async function, TypeScript needs it written
   * as `'discard' as const`.
   */
  onSkipped?:
    ((message: M, error: unknown) => SkipAnswer | void | PromiseLike<SkipAnswer | void>) | undefined;
}

function checkSkipAnswer(answer: unknown): AckKind | undefined {
  if (answer === undefined || answer === 'discard') return answer;
  const expected = '"discard", a finite number of milliseconds, or undefined';
  return checkNumber('the answer of onSkipped', answer, expected, (ms) => ms >= 0 && ms < Infinity);
}

/**
 * Creates a pipeline source that reads a NATS JetStream consumer and acknowledges each message for you.
 *
 * It takes a pull consumer from `@nats-io/jetstream` 3.3.1 or later, on nats-server 2.9 or later. A source
 * serves one run, so call `fromJetStream` again for the next run.
 *
 * - A message that passes through the whole pipeline, or is filtered out, is acknowledged.
 * - A message that a stage's `onError` skips is delivered again after a delay. See
 *   {@link JetStreamOptions.onSkipped}.
 * - A message for a `route` branch that has stopped reading is also delivered again after a delay, but
 *   `onSkipped` is not called for it.
 * - A message that is held for a long time has its `ack_wait` deadline extended, even while the run is
 *   paused. This cannot happen while your code blocks the thread.
 *
 * **Give the source to `pipeline` directly.** If you wrap it in a generator of your own, each message is
 * acknowledged as soon as that generator asks for the next one, before the stages have finished with it.
 *
 * **Make the work idempotent.** A message is delivered again if a worker crashes before acknowledging it, or
 * if an outage lasts longer than `ack_wait`. Two workers may then process it at the same time. A source
 * ignores a second delivery of a message that it still holds.
 *
 * **Consumer settings.**
 *
 * - `ack_policy` must be `explicit`.
 * - `ack_wait` is how long the messages of a crashed worker wait for redelivery. It need not cover your
 *   slowest job. Restart the workers after you lower it.
 * - With `backoff`, the shortest step decides how often deadlines are extended. The server also adds to a
 *   skipped message's delay. With steps of 1 and 10 seconds, a message that has reached the second step waits
 *   9 seconds longer than you asked.
 * - `max_ack_pending` is shared by all workers, and includes the messages that are waiting for redelivery.
 *   The server's default is 1,000. Raise it above what the workers hold together, and give each `batch` a
 *   `maxWait`, or a batch may wait for messages that the server will not send.
 * - Leave `max_deliver` unset. A message that is returned has used a delivery even if no stage saw it. To
 *   give up on a message, check `message.info.deliveryCount` in `onSkipped`, and allow extra deliveries for
 *   restarts.
 * - With `inactive_threshold`, the source extends deadlines often enough to keep the consumer active, even
 *   when the worker has no room for more messages. An outage or a blocked thread that outlasts the threshold
 *   can still get the consumer deleted, which fails the run.
 *
 * **Failures.** A run survives a server restart or a change of leader, as long as the client keeps
 * reconnecting. A deleted consumer, a closed connection or a refused acknowledgement fails the run and aborts
 * its stages. Acknowledgements that find no responder for 30 seconds, while the consumer answers other
 * requests, fail the run with the code `ERR_UNCONFIRMED`.
 *
 * A worker that has no room for more messages notices a failure only when it next acknowledges a message or
 * extends a deadline. If the server's permissions deny its pulls, which are its requests for messages, that looks like an outage,
 * and shows only in `connection.status()`.
 *
 * **A recreated or reset consumer.** The run carries on with whatever the consumer delivers next, and messages
 * that were already done may run again. The server may never confirm the acknowledgement of a message from
 * before the change. The source waits a few seconds for that confirmation, and later acknowledgements wait with
 * it. If a deleted consumer is still missing after about two seconds, the run fails.
 *
 * **Stop the workers before you recreate a stream.** The new stream uses the same sequence numbers again, and
 * the server matches an acknowledgement by that number alone. A source withholds the acknowledgement of an old
 * message if it has received the new one. But it cannot know that another worker has received the new one.
 *
 * **Slow links.** A message may take any time to arrive, and the source asks for fewer messages once it has
 * seen that the link is slow. But its first pull is for up to 32 messages, and it cannot extend the deadline
 * of a message in transit. So choose a `prefetch` that the link can carry well within both `ack_wait` and the
 * server's `write_deadline`, which is 10 seconds by default.
 *
 * Cancel safety: however the run ends, the unfinished messages are returned to the server. That takes two steps:
 *
 * 1. The run lets its open pull expire, which takes up to a second on a fast link. It gives up on the pull after
 *    three seconds of silence, or longer if recent messages were slow. A message that is still in transit then
 *    waits for `ack_wait`.
 * 2. The run waits for the server to confirm the outcome of every message. If the server stays unreachable for
 *    30 seconds, the run fails with the code `ERR_UNCONFIRMED`. An aborted run waits just as long, so close the
 *    connection to end it sooner.
 *
 * @throws A `TypeError` if `consumer` is not a pull consumer. The settings are checked later, when the run
 * starts. The run fails with a `TypeError` for an ordered consumer, an `ack_policy` other than `explicit`, a
 * `max_deliver` of 1, a `max_expires` under a second, or `priority_groups`.
 *
 * @example
 * ```ts
 * import type { Consumer } from '@nats-io/jetstream';
 * import { pipeline } from 'millrace';
 * import { fromJetStream } from 'millrace/nats';
 *
 * // Call this with the result of `await js.consumers.get('orders', 'workers')`.
 * export async function work(consumer: Consumer, save: (order: unknown) => unknown, stop: AbortSignal) {
 *   const messages = fromJetStream(consumer, { signal: stop, prefetch: 32 });
 *   await pipeline(messages).forEach((message) => save(message.json()), {
 *     concurrency: 8,
 *     onError: console.error, // The message is delivered again later.
 *   });
 * }
 * ```
 */
export function fromJetStream<M extends JetStreamMessage>(
  consumer: JetStreamConsumer<M>,
  options?: JetStreamOptions<M>,
): AsyncIterableIterator<M> {
  warnOfMistakes('fromJetStream', options, 'prefetch signal onSkipped');
  checkConsumer(consumer);
  checkWaitOptions(options);
  const signal = options?.signal;
  const onSkipped = checkCallback('onSkipped', options?.onSkipped);
  const prefetch = checkNumber(
    'prefetch',
    orDefault(options?.prefetch, 256),
    'an integer of at least 1',
    (count) => Number.isSafeInteger(count) && count >= 1,
  );

  // `track` opens its source once, before any callback.
  let reader: MessageReader;
  const source = sourceOf<M>((events) => (reader = new MessageReader(events, consumer, prefetch, signal)));

  return track(source, {
    onSettled(message, result) {
      if (result.status === 'done') return reader.settle(message, 'done');
      if (result.status === 'unfinished') return reader.giveBack(message);
      return reader.skip(message, async () => checkSkipAnswer(await onSkipped?.(message, result.error)));
    },
  });
}
