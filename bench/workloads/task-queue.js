import { CHEAP_SIGNAL, faster } from '../harness/targets.js';
import { TaskQueue } from '../millrace.js';
import { callers, checksum, handler } from '../support/callers.js';

function millrace(options) {
  const queue = new TaskQueue({ concurrency: 8 });
  return callers((message) => queue.run(() => handler(message), options));
}

export default {
  title: 'TaskQueue of 8, 64 callers',
  checksum,
  entrants: {
    floor: () => callers(handler),
    millrace: () => millrace(),
    'millrace + signal': () => millrace({ signal: new AbortController().signal }),
  },
  peers: {
    async 'p-queue'() {
      const queue = new (await import('p-queue')).default({ concurrency: 8 });
      return callers((message) => queue.add(() => handler(message)));
    },
  },
  targets: [faster('millrace', 1.3, 'p-queue'), CHEAP_SIGNAL],
};
