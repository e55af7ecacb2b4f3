import { CHEAP_SIGNAL, faster, FASTEST_PEER } from '../harness/targets.js';
import { Semaphore } from '../millrace.js';
import { anyOrder, checksumOf, total } from '../support/checksum.js';
import { checkLimit } from '../support/limit.js';
import { sideBySide } from '../support/loops.js';

const PERMITS = 8;
const CALLERS = 64;

async function takeTurns(acquire, release, first, count) {
  let sum = 0;
  for (let i = first; i < count; i += CALLERS) {
    const permit = await acquire();
    sum = anyOrder(sum, i);
    release(permit);
  }
  return sum;
}

const race = (acquire, release) => async (count) =>
  total(await sideBySide(CALLERS, (id) => takeTurns(acquire, release, id, count)));

async function checkedRace(acquire, release) {
  await checkLimit(PERMITS, async (task) => {
    const permit = await acquire();
    await task();
    release(permit);
  });
  return race(acquire, release);
}

const releasePermit = (permit) => permit.release();
const checkedPeer = (semaphore) =>
  checkedRace(
    () => semaphore.acquire(),
    () => semaphore.release(),
  );

export default {
  title: 'Semaphore of 8, 64 callers, acquire and release',
  row: 5,
  checksum: checksumOf(anyOrder),
  entrants: {
    floor: () =>
      race(
        () => Promise.resolve(),
        () => {},
      ),
    millrace() {
      const semaphore = new Semaphore(PERMITS);
      return checkedRace(() => semaphore.acquire(), releasePermit);
    },
    'millrace + signal'() {
      const semaphore = new Semaphore(PERMITS);
      const { signal } = new AbortController();
      return checkedRace(() => semaphore.acquire({ signal }), releasePermit);
    },
  },
  peers: {
    // Its README advises `capacity` when the number of callers is known.
    'async-sema': async () =>
      checkedPeer(new (await import('async-sema')).Sema(PERMITS, { capacity: CALLERS })),
    'async-mutex': async () => checkedPeer(new (await import('async-mutex')).Semaphore(PERMITS)),
  },
  unranked: {
    '@henrygd/semaphore': async () =>
      checkedPeer((await import('@henrygd/semaphore')).getSemaphore('bench', PERMITS)),
  },
  targets: [faster('millrace', 1, FASTEST_PEER), CHEAP_SIGNAL],
};
