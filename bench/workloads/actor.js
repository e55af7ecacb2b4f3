import { CHEAP_SIGNAL, faster } from '../harness/targets.js';
import { ActiveObject } from '../millrace.js';
import { callers, checksum, handler } from '../support/callers.js';

export default {
  title: 'Actor with an async handler, 64 callers',
  row: 4,
  checksum,
  entrants: {
    floor: () => callers(handler),
    millrace() {
      const actor = new ActiveObject(handler);
      return callers((message) => actor.ask(message));
    },
    'millrace + signal'() {
      const actor = new ActiveObject(handler);
      const { signal } = new AbortController();
      return callers((message) => actor.ask(message, { signal }));
    },
  },
  peers: {
    async fastq() {
      const queue = (await import('fastq')).default.promise(handler, 1);
      return callers((message) => queue.push(message));
    },
    async 'p-limit'() {
      const limit = (await import('p-limit')).default(1);
      return callers((message) => limit(handler, message));
    },
    async 'p-queue'() {
      const queue = new (await import('p-queue')).default({ concurrency: 1 });
      return callers((message) => queue.add(() => handler(message)));
    },
    async nact() {
      const { dispatch, query, spawnStateless, start } = (await import('nact')).default;
      const actor = spawnStateless(start(), async (message, { sender }) =>
        dispatch(sender, await handler(message)),
      );
      // nact refuses a query that has no timeout.
      return callers((message) => query(actor, message, 60_000));
    },
  },
  unranked: {
    async '@henrygd/queue'() {
      const queue = (await import('@henrygd/queue')).newQueue(1);
      return callers((message) => queue.add(() => handler(message)));
    },
  },
  targets: [faster('millrace', 1, 'fastq'), faster('millrace', 4, 'p-queue'), CHEAP_SIGNAL],
};
