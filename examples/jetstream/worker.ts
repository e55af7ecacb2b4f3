// The worker does not know where its messages come from. It has no code to acknowledge them, because the source does that.
import { pipeline, sleep } from 'millrace';
import type { SkipAnswer } from 'millrace/nats';

export interface Message {
  string(): string;
  readonly redelivered: boolean;
}

export interface Order {
  id: number;
  cents: number;
}

/** Stands for a service that fails now and then. */
async function charge(message: Message, signal: AbortSignal): Promise<Order> {
  const order = JSON.parse(message.string()) as Order;
  await sleep(5, { signal });
  if (order.id % 25 === 1 && !message.redelivered) throw new Error(`order ${order.id} timed out`);
  return order;
}

/** A message can come twice, so `save` must be idempotent. */
export function work(messages: AsyncIterable<Message>, save: (orders: Order[]) => unknown): Promise<void> {
  return pipeline(messages)
    .map((message, { signal }) => charge(message, signal), { concurrency: 8, ordered: false, onError() {} })
    .filter((order) => order.cents > 0)
    .batch({ size: 50, maxWait: 20 })
    .forEach(save);
}

/** A message that does not parse would fail on every delivery, so we discard it. Other failures are retried in 100 ms. */
export function whenSkipped(error: unknown): SkipAnswer {
  return error instanceof SyntaxError ? 'discard' : 100;
}
