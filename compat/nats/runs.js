// Runs of fromJetStream in the test's own process.
import { until } from './broker.js';
import { fromJetStream } from './millrace.js';

/** With this `ack_wait`, a message that is lost is not redelivered during a test, so the test fails. */
export const AN_HOUR = 3_600_000;

export const ignore = () => {};
export const range = (count) => [...Array(count).keys()];

/** How many deliveries the consumer has made, including redeliveries. */
export const deliveries = async (broker) => (await broker.info()).delivered.consumer_seq;
/** Waits until exactly `count` messages are delivered and not acknowledged. */
export const holds = (broker, count) => until(async () => (await broker.info()).num_ack_pending === count);

/**
 * Starts `use(source)` on a new connection, which goes to the address `through` if that is given. The other options are
 * for `fromJetStream`. `finish` waits for the last acknowledgement, and ends the run.
 */
export async function start(broker, use, { through, ...options } = {}) {
  const { consumer, connection } = await broker.consumer(through);
  const stop = new AbortController();
  const run = use(fromJetStream(consumer, { signal: stop.signal, ...options }));
  run.catch(ignore);
  async function finish() {
    await Promise.race([run, until(broker.isDrained)]);
    stop.abort();
    return run;
  }
  return { run, stop, connection, finish };
}
