// The workloads of a lock per key, which differ in how many keys the callers share.
import { KeyedLimiter } from '../millrace.js';
import { callers, checksum, handler } from './callers.js';
import { checkLimit } from './limit.js';

export function keyedLock(keyCount) {
  const keys = Array.from({ length: keyCount }, (_, i) => `user ${i}`);
  async function race(run) {
    await checkLimit(1, (task) => run(keys[0], task));
    return callers((message) => run(keys[message % keyCount], () => handler(message)));
  }
  return {
    title: `A lock per key, ${keyCount.toLocaleString('en-US')} keys, 64 callers`,
    checksum,
    entrants: {
      floor: () => callers(handler),
      millrace() {
        const locks = new KeyedLimiter();
        return race((key, task) => locks.run(key, task));
      },
    },
    peers: {
      async 'async-lock'() {
        const locks = new (await import('async-lock')).default();
        return race((key, task) => locks.acquire(key, task));
      },
    },
  };
}
