// The work that the Node route, the edge route and the middleware each do with millrace.
import { actor, Batcher, Channel, pipeline, RateLimiter, retry, sleep, TaskQueue } from 'millrace';

// These objects are shared by all requests, as they would be in a real application.
const limiter = new RateLimiter({ limit: 1, interval: 10 });
const batcher = new Batcher((inputs) => inputs.map((input) => `${input} of ${inputs.length}`));
const queue = new TaskQueue({ concurrency: 1 });

async function runLimited() {
  const order = [];
  const run = (id) => retry(() => order.push(id), { rateLimiter: limiter });
  await Promise.all([1, 2, 3].map(run));
  return order;
}

function countWithActor() {
  const counter = actor({
    total: 0,
    async add(amount) {
      const total = this.total + amount;
      await sleep(1);
      this.total = total;
      return total;
    },
  });
  return Promise.all([1, 2, 3].map((amount) => counter.add(amount)));
}

/** The pipeline is always ready and only a timer can end it, so it ends only if it yields to the event loop. */
async function runUntilTimerFires() {
  let hasFired = false;
  setTimeout(() => (hasFired = true), 20);
  function* items() {
    while (!hasFired) yield 1;
  }
  await pipeline(items()).forEach(async () => {});
  return hasFired;
}

/** Next.js keeps each request's headers in this class's stores, so a queued task has to see its own caller's store. */
function readStoresInQueue() {
  const storage = new globalThis.AsyncLocalStorage();
  const readStore = () => sleep(1).then(() => storage.getStore());
  return Promise.all(['a', 'b'].map((id) => storage.run(id, () => queue.run(readStore))));
}

export async function work() {
  const runtime = process.env.NEXT_RUNTIME;
  // This misspelt option makes millrace print a warning, which the test looks for in the server's log.
  if (runtime === 'edge') new Channel({ capcity: 1 }).close();
  return {
    runtime,
    limited: await runLimited(),
    batched: await Promise.all(['a', 'b'].map((input) => batcher.call(input))),
    totals: await countWithActor(),
    hasYielded: await runUntilTimerFires(),
    stores: await readStoresInQueue(),
  };
}
