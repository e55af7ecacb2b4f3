// For --mixed: each sends `items` through the main parts of one library, under the first word of its entrants' names.
import {
  ActiveObject,
  actor as wrap,
  Batcher,
  Channel,
  Debouncer,
  KeyedLimiter,
  pipeline,
  Pool,
  select,
  Semaphore,
  TaskQueue,
  Watch,
} from '../millrace.js';
import * as channels from './channels.js';

async function drain(iterable) {
  for await (const _ of iterable);
}

/** With and without a buffer, since those take different paths. */
async function throughChannels(open, items) {
  for (const capacity of [0, 16]) {
    const { send, close, receiver } = open(capacity);
    const sending = async () => {
      for (const item of items) await send(item);
      close();
    };
    await Promise.all([drain(receiver), sending()]);
  }
}

async function throughLock(acquire, release, items, handler) {
  await Promise.all(
    items.map(async (item) => {
      const permit = await acquire();
      await handler(item);
      release(permit);
    }),
  );
}

/** For a pool, whose resources must be distinct objects. */
const factoryOf = ([item]) => ({ create: async () => ({ item }), destroy: async () => {} });

export const mixers = {
  async floor(items, handler) {
    await Promise.all(items.map(handler));
  },

  async millrace(items, handler) {
    const { signal } = new AbortController();
    const actor = new ActiveObject(handler, { capacity: 16 });
    const semaphore = new Semaphore(4);
    for (const options of [undefined, { signal }, { timeout: 60_000 }]) {
      await throughChannels((capacity) => {
        const channel = new Channel({ capacity });
        return {
          send: (item) => channel.send(item, options),
          close: () => channel.close(),
          receiver: channel,
        };
      }, items);
      await Promise.all(
        items.map((item, i) => (i % 2 ? actor.ask(item, options) : actor.tell(item, options))),
      );
    }
    await actor.stop();
    const [watch, debouncer] = [new Watch(), new Debouncer()];
    watch.subscribe(handler);
    for (const item of items) watch.set(item);
    await Promise.all(items.map((item, i) => debouncer.run(i % 4, () => handler(item))));
    const [ref, queue, ready] = [
      wrap({ handler }),
      new TaskQueue({ concurrency: 4 }),
      new Channel({ capacity: 1 }),
    ];
    await Promise.all(items.flatMap((item) => [ref.handler(item), queue.run(() => handler(item))]));
    for (const item of items) await Promise.all([select({ ready }), ready.send(item)]);
    await throughLock(
      () => semaphore.acquire(),
      (permit) => permit.release(),
      items,
      handler,
    );
    await Promise.all(items.map((item) => semaphore.run(() => handler(item), { signal })));
    const [locks, pool] = [new KeyedLimiter(), new Pool(factoryOf(items).create, { max: 4 })];
    const batcher = new Batcher((batch) => Promise.all(batch.map(handler)), { size: 8 });
    await Promise.all(items.map((item, i) => locks.run(`key ${i % 4}`, () => handler(item))));
    await Promise.all(items.flatMap((item) => [pool.run(handler), batcher.call(item)]));
    await throughLock(
      () => pool.acquire(),
      (lease) => lease.release(),
      items,
      handler,
    );
    await drain(pipeline(items).map(handler, { concurrency: 4 }).filter(Boolean).batch({ size: 8 }));
    await pipeline(items, { signal }).map(handler, { concurrency: 4, ordered: false }).forEach(handler);
  },

  async Effect(items, handler) {
    const { Effect, Queue } = await import('effect');
    for (const capacity of [0, 16]) {
      const queue = await Effect.runPromise(Queue.bounded(capacity));
      const sender = Effect.forEach(items, (item) => Queue.offer(queue, item));
      const receiver = Effect.forEach(items, () =>
        Effect.flatMap(Queue.take(queue), (item) => Effect.promise(() => handler(item))),
      );
      await Effect.runPromise(Effect.all([sender, receiver], { concurrency: 2 }));
    }
  },

  'node:stream': async (items) => throughChannels(await channels.nodeStream(), items),
  web: async (items) => throughChannels(channels.webStream(), items),
  'async-channel': async (items) => throughChannels(await channels.asyncChannel(), items),
  Repeater: async (items) => throughChannels(await channels.repeater(), items),

  async fastq(items, handler) {
    const queue = (await import('fastq')).default.promise(handler, 4);
    await Promise.all(items.map((item) => queue.push(item)));
  },

  async 'p-limit'(items, handler) {
    const limit = (await import('p-limit')).default(4);
    await Promise.all(items.map((item) => limit(handler, item)));
  },

  async 'p-queue'(items, handler) {
    const queue = new (await import('p-queue')).default({ concurrency: 4 });
    await Promise.all(items.map((item) => queue.add(() => handler(item))));
  },

  async nact(items, handler) {
    const { dispatch, query, spawnStateless, start, stop } = (await import('nact')).default;
    const system = start();
    const actor = spawnStateless(system, async (item, { sender }) => dispatch(sender, await handler(item)));
    await Promise.all(items.map((item) => query(actor, item, 60_000)));
    stop(system);
  },

  async '@henrygd/queue'(items, handler) {
    const queue = (await import('@henrygd/queue')).newQueue(4);
    await Promise.all(items.map((item) => queue.add(() => handler(item))));
  },

  async 'async-sema'(items, handler) {
    const sema = new (await import('async-sema')).Sema(4);
    await throughLock(
      () => sema.acquire(),
      () => sema.release(),
      items,
      handler,
    );
  },

  async 'async-mutex'(items, handler) {
    const semaphore = new (await import('async-mutex')).Semaphore(4);
    await throughLock(
      () => semaphore.acquire(),
      () => semaphore.release(),
      items,
      handler,
    );
    await Promise.all(items.map((item) => semaphore.runExclusive(() => handler(item))));
  },

  async '@henrygd/semaphore'(items, handler) {
    const semaphore = (await import('@henrygd/semaphore')).getSemaphore(Symbol(), 4);
    await throughLock(
      () => semaphore.acquire(),
      () => semaphore.release(),
      items,
      handler,
    );
  },

  async 'async-lock'(items, handler) {
    const locks = new (await import('async-lock')).default();
    await Promise.all(items.map((item, i) => locks.acquire(`key ${i % 4}`, () => handler(item))));
  },

  async 'generic-pool'(items, handler) {
    const pool = (await import('generic-pool')).createPool(factoryOf(items), { max: 4 });
    await Promise.all(items.map(() => pool.use(handler)));
  },

  async tarn(items, handler) {
    const pool = new (await import('tarn')).Pool({ ...factoryOf(items), min: 0, max: 4 });
    await throughLock(
      () => pool.acquire().promise,
      (resource) => pool.release(resource),
      items,
      handler,
    );
    await pool.destroy();
  },

  async dataloader(items, handler) {
    const { default: DataLoader } = await import('dataloader');
    const loader = new DataLoader((batch) => Promise.all(batch.map(handler)), {
      cache: false,
      maxBatchSize: 8,
    });
    await Promise.all(items.map((item) => loader.load(item)));
  },

  async rxjs(items, handler) {
    const subject = new (await import('rxjs')).BehaviorSubject();
    subject.subscribe(handler);
    for (const item of items) subject.next(item);
  },

  async 'p-debounce'(items, handler) {
    const debounced = (await import('p-debounce')).default(handler, 0);
    await Promise.all(items.map((item) => debounced(item)));
  },

  async 'p-map'(items, handler) {
    const { pMapIterable } = await import('p-map');
    await drain(pMapIterable(pMapIterable(items, handler, { concurrency: 4 }), handler, { concurrency: 1 }));
  },

  async 'Readable.map'(items, handler) {
    const { Readable } = await import('node:stream');
    await drain(Readable.from(items).map(handler, { concurrency: 4 }).filter(Boolean));
  },

  async 'streaming-iterables'(items, handler) {
    const { batch, filter, parallelMap } = await import('streaming-iterables');
    await drain(batch(8, filter(Boolean, parallelMap(4, handler, items))));
  },
};
