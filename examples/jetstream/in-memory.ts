import { Channel, track } from 'millrace';
import type { SkipAnswer } from 'millrace/nats';
import type { Message } from './worker.js';

/** A stand-in for the broker. It delivers each text until the text is done or discarded, or until `signal` aborts. */
export function inMemory(
  texts: string[],
  signal: AbortSignal,
  onSkipped: (message: Message, error: unknown) => SkipAnswer,
): AsyncIterable<Message> {
  const queue = new Channel<Message>({ capacity: Infinity });
  for (const text of texts) queue.trySend({ string: () => text, redelivered: false });
  signal.addEventListener('abort', () => queue.cancel(), { once: true });
  let left = texts.length;

  return track(queue, {
    onSettled(message, result) {
      const answer = result.status === 'skipped' ? onSkipped(message, result.error) : undefined;
      if (typeof answer === 'number') {
        setTimeout(() => signal.aborted || queue.trySend({ ...message, redelivered: true }), answer);
      } else if (--left === 0) queue.close();
    },
  });
}
