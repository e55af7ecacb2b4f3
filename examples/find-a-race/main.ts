// Finds a double booking that a plain test misses, and a stale cache with no scenario at all. Then it checks both fixes.
import assert from 'node:assert/strict';
import * as fc from 'fast-check';
import { sleep } from 'millrace';
import { checkLinearizable, explore, exploreAll, type ExploreError } from 'millrace/testing';
import { Cache, LockedCache } from './cache.js';
import { assignInOneCall, checkThenAssign, twoGuests } from './seat.js';

async function failureOf(exploration: Promise<void>): Promise<ExploreError> {
  return exploration.then(
    () => assert.fail('the race was not found'),
    (error: ExploreError) => error,
  );
}

await twoGuests(checkThenAssign)({ yield: () => sleep(10) });
console.log('Run plainly, the test passes.\n');

const found = await failureOf(explore(twoGuests(checkThenAssign), { runs: 500 }));
console.log(found.message);

const replayed = await failureOf(explore(twoGuests(checkThenAssign), { seed: found.seed, path: found.path }));
console.log(`\nReplayed: ${(replayed.cause as Error).message}`);

const { schedules } = await exploreAll(twoGuests(assignInOneCall));
console.log(`With one call in place of two, all ${schedules} schedules pass.\n`);

function check(Kind: typeof Cache): Promise<void> {
  const keys = fc.constantFrom('a', 'b');
  return checkLinearizable({
    system: (t) => new Kind(t.fake(new Map<string, number>())),
    operations: { get: [keys], set: [keys, fc.nat(3)] },
  });
}

console.log((await failureOf(check(Cache))).message);
await check(LockedCache);
console.log('\nWith a lock for each key, the cache is linearizable.');
