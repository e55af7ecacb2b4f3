// Jest gives a test a copy of `process`, and a realm of its own. Two of these are meant to time out.
import { Readable } from 'node:stream';
import { explore } from 'millrace/testing';

const fake = 'clock' in setTimeout;
const delay = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const hour = () => delay(3_600_000);
const causeOf = (scenario) => explore(scenario, { seed: 1 }).catch((error) => error.cause);

/** Explores until the result is called. */
function exploreOn() {
  let stopped = false;
  const done = explore(() => (stopped ? Promise.reject('stopped') : hour()), { runs: 1e9 }).catch(
    ({ cause }) => cause,
  );
  return () => ((stopped = true), done);
}

test('a stream gives no false deadlock', async () => {
  const seen = new Set();
  async function read(t) {
    const items = [];
    for await (const item of Readable.from([1, 2, 3])) await t.yield().then(() => items.push(item));
    seen.add(items.join());
  }
  await explore(read, { seed: 1, runs: 20 });
  expect([...seen]).toEqual(['1,2,3']);
});

test('an unhandled rejection is found', async () => {
  expect(await causeOf(() => void Promise.reject('lost'))).toBe('lost');
  async function handleLate() {
    const failing = delay(5).then(() => Promise.reject('late'));
    await delay(20);
    await failing.catch(() => {});
  }
  expect(await causeOf(handleLate)).toBe('late');
});

test('a throw in a tick is found', async () => {
  expect((await causeOf(() => void Readable.from([]).destroy(new Error('reset')))).message).toContain(
    'reset',
  );
});

test("the test's own timers go on", async () => {
  const stop = exploreOn();
  const during = delay(20);
  await (fake ? jest.advanceTimersByTimeAsync(20) : during);
  await during;
  expect(await stop()).toBe('stopped');
  const after = delay(20);
  if (fake) jest.advanceTimersByTime(20);
  await after;
});

describe('beside an exploration', () => {
  let stop;
  afterEach(() => stop());
  test('times out during an exploration', () => ((stop = exploreOn()), new Promise(() => {})), 50);
});

test(
  'times out after an exploration',
  () => explore(hour, { runs: 1 }).then(() => new Promise(() => {})),
  50,
);

test('a later test passes', async () => {
  await explore(hour, { runs: 1 });
  expect('clock' in setTimeout).toBe(fake);
});
