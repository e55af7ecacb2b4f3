import { checkCallback, checkNumber, orDefault } from '../core/arguments.js';
import { checkWaitOptions } from '../core/options.js';
import { sourceOf } from '../pipeline/sources/open.js';
import { track } from '../pipeline/sources/track.js';
import type { JetStreamConsumer, JetStreamMessage } from './client.js';
import { MessageReader } from './message-reader.js';
import { checkConsumer } from './terms.js';
import type { Verdict } from './verdict.js';

/** What to do with a skipped message: never deliver it again, or do so after this many milliseconds. */
export type SkipAnswer = 'discard' | number;

/** The options of `fromJetStream`. */
export interface JetStreamOptions<M extends JetStreamMessage = JetStreamMessage> {
  /** The most messages that are held beyond those inside the pipeline. The default is 256. */
  prefetch?: number | undefined;
  /** Aborting it ends the source without an error, so the stages finish what they hold. */
  signal?: AbortSignal | undefined;
  /**
   * Decides about a message that a stage's `onError` took. With no answer, it is delivered again after a second, and
   * after twice as long each time, up to a minute. It may be async. A throw fails the run, and counts as no answer.
   */
  onSkipped?:
    ((message: M, error: unknown) => SkipAnswer | void | PromiseLike<SkipAnswer | void>) | undefined;
}

function verdictOf(answer: unknown): Verdict | undefined {
  if (answer === undefined || answer === 'discard') return answer;
  const expected = '"discard", a finite number of milliseconds, or undefined';
  return checkNumber('the answer of onSkipped', answer, expected, (ms) => ms >= 0 && ms < Infinity);
}

/**
 * A tracked source of the messages of a JetStream pull consumer with explicit acknowledgement. A message that is done
 * is acknowledged, and one that is skipped, or is for a branch that has left, is given back after a delay. The server
 * is told of each that is held for long, so `ack_wait` only has to cover a crash.
 *
 * It outlasts a restart of the server. A deleted consumer or a closed connection fails the run at once.
 *
 * Cancel safety: on any exit, the messages that are not done are given back, and the run settles only after the server
 * has heard of each. If it cannot be reached for 30 seconds then, the run fails with `ERR_UNCONFIRMED`.
 */
export function fromJetStream<M extends JetStreamMessage>(
  consumer: JetStreamConsumer<M>,
  options?: JetStreamOptions<M>,
): AsyncIterableIterator<M> {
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
      return reader.skip(message, async () => verdictOf(await onSkipped?.(message, result.error)));
    },
  });
}
