import { costsAtMost } from '../harness/targets.js';
import { ActiveObject, Channel, Semaphore, TaskQueue } from '../millrace.js';

/** Each gives a call that has to wait, and a count of those that are waiting. */
const blocked = {
  // Shows how much of the cost, and of its growth, belongs to AbortSignal and the garbage collector.
  floor() {
    let waiting = 0;
    const wait = (signal) =>
      new Promise((_, reject) => {
        waiting++;
        signal.addEventListener('abort', () => {
          waiting--;
          reject(signal.reason);
        });
      });
    return { wait, waiting: () => waiting };
  },
  'millrace Channel'() {
    const channel = new Channel();
    return { wait: (signal) => channel.receive({ signal }), waiting: () => channel.stats().waiting };
  },
  'millrace Semaphore'() {
    const semaphore = new Semaphore(1);
    semaphore.tryAcquire();
    return { wait: (signal) => semaphore.acquire({ signal }), waiting: () => semaphore.stats().waiting };
  },
  'millrace TaskQueue'() {
    const queue = new TaskQueue();
    void queue.run(() => new Promise(() => {}));
    return { wait: (signal) => queue.run(() => {}, { signal }), waiting: () => queue.stats().waiting };
  },
  async 'millrace ActiveObject'() {
    const actor = new ActiveObject(() => new Promise(() => {}));
    await actor.tell('occupy the worker');
    await new Promise(setImmediate);
    return { wait: (signal) => actor.ask('call', { signal }), waiting: () => actor.stats().waiting };
  },
};

async function nsPerWaiter({ wait, waiting }, count) {
  // Made before the clock starts: a signal or a DOMException costs more than the wait does.
  const controllers = Array.from({ length: count }, () => new AbortController());
  const signals = controllers.map(({ signal }) => signal);
  const reason = new Error('cancelled');
  let cancelled = 0;
  const onRejected = (error) => void (cancelled += error === reason ? 1 : 0);
  globalThis.gc?.();

  const start = performance.now();
  const waits = signals.map((signal) => wait(signal).catch(onRejected));
  const queued = waiting();
  // Last first is the worst order for a queue that searches from its head.
  for (let i = count - 1; i >= 0; i--) controllers[i].abort(reason);
  await Promise.all(waits);
  const elapsed = performance.now() - start;

  if (queued !== count || cancelled !== count || waiting() !== 0) {
    throw new Error(
      `Wrong result for ${count} waiters: ${queued} queued, ${cancelled} cancelled, ${waiting()} left`,
    );
  }
  return (elapsed * 1e6) / count;
}

export default {
  title: 'Queueing waiters, each with its own signal, then cancelling them last first',
  unit: 'ns/waiter',
  rounds: 3,
  nodeFlags: ['--expose-gc'],
  async measure({ subject, count }) {
    for (let i = 0; i < 3; i++) await nsPerWaiter(subject, 4000);
    return nsPerWaiter(subject, count);
  },
  entrants: Object.fromEntries(
    Object.entries(blocked).flatMap(([name, block]) => [
      [`${name} 10k`, async () => ({ subject: await block(), count: 10_000 })],
      [`${name} 100k`, async () => ({ subject: await block(), count: 100_000 })],
    ]),
  ),
  // A queue that searched would come to 10. A larger heap alone adds some cost.
  targets: Object.keys(blocked)
    .filter((name) => name !== 'floor')
    .map((name) => costsAtMost(`${name} 100k`, 1.5, `${name} 10k`)),
};
