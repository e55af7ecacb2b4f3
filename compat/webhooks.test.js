// Two copies of the webhooks example, which share each tenant's limits through a real Redis server.
import assert from 'node:assert/strict';
import { it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { startRedis } from '../scripts/redis-server.js';
import { startReceiver, startService, until } from '../scripts/webhook-rig.js';

const CONCURRENCY = 2;
const PER_SECOND = 10;
const PATHS = ['orders', 'invoices', 'refunds', 'users'].map((name) => `/acme/${name}`);
const LIMIT = { timeout: 90_000 };

async function start(t, answer) {
  const onEnd = (cleanup) => t.after(cleanup);
  const redis = await startRedis();
  onEnd(() => redis.remove());
  const receiver = await startReceiver(onEnd, answer);
  const copies = await Promise.all([0, 1].map(() => startService(onEnd, receiver, '--redis', redis.address)));
  return { redis, receiver, copies };
}

/** Gives each of the tenant's four endpoints `count` events. */
async function post(copy, count, body = 'event') {
  for (let event = 0; event < count; event++) {
    const statuses = await Promise.all(PATHS.map((path) => copy.post(path, body)));
    assert.deepEqual(statuses, [202, 202, 202, 202]);
  }
}

/**
 * The rate is counted in windows of a second, and the first window opens after `began`. So ten requests may arrive in the
 * first second, twenty in the first two, and so on. A slow machine only makes requests later, so it cannot fail this.
 */
function assertWithinLimits(requests, began) {
  assert.equal(Math.max(...requests.map(({ concurrent }) => concurrent)), CONCURRENCY);
  const times = requests.map(({ at }) => at - began).sort((a, b) => a - b);
  const early = times.filter((time, index) => time < Math.floor(index / PER_SECOND) * 1000);
  assert.deepEqual(early, []);
}

await it('keeps two copies of the service within one rate and one concurrency limit', LIMIT, async (t) => {
  const { receiver, copies } = await start(t, () => sleep(40));
  const began = performance.now();
  await Promise.all(copies.map((copy) => post(copy, 6)));
  await until(() => copies.every((copy) => copy.lines('delivered').length === 24));
  assert.equal(receiver.requests.length, 48);
  assertWithinLimits(receiver.requests, began);

  for (const copy of copies) copy.kill('SIGTERM');
  assert.deepEqual(await Promise.all(copies.map(({ exited }) => exited)), [0, 0]);
});

await it(
  'stays within both limits, and keeps sending, when a copy is killed while it holds every slot',
  LIMIT,
  async (t) => {
    const { receiver, copies } = await start(t, ({ body }) =>
      body === 'hang' ? new Promise(() => {}) : sleep(40),
    );
    const [victim, survivor] = copies;
    const began = performance.now();
    await post(victim, 1, 'hang');
    await until(() => receiver.open.size === CONCURRENCY);
    victim.kill('SIGKILL');
    await post(survivor, 6);
    await until(() => survivor.lines('delivered').length === 24);
    assertWithinLimits(receiver.requests, began);

    // The survivor had to wait for the dead copy's slots to expire, and then did not send its backlog all at once.
    const [first, ...rest] = receiver.requests.filter(({ body }) => body === 'event');
    assert.ok(first.at - began > 3900);
    assert.ok(rest.at(-1).at - began > 5900);
  },
);

/** `connections` is how many connections a copy will have made once the outage is over. */
const OUTAGES = {
  'has been killed': { begin: (redis) => redis.kill(), end: (redis) => redis.start(), connections: 2 },
  'does not answer': {
    begin: (redis) => redis.signal('SIGSTOP'),
    end: (redis) => redis.signal('SIGCONT'),
    connections: 1,
  },
};

for (const [title, outage] of Object.entries(OUTAGES)) {
  await it(`sends nothing while Redis ${title}, says why, and recovers`, LIMIT, async (t) => {
    const { redis, receiver, copies } = await start(t, () => sleep(40));
    await outage.begin(redis);
    await Promise.all(copies.map((copy) => post(copy, 1)));
    await until(() => copies.every((copy) => copy.lines('failed').length === 4));
    assert.deepEqual(receiver.requests, []);
    for (const copy of copies) {
      for (const line of copy.lines('failed')) assert.match(line, /the limits in Redis cannot be reached/);
      assert.deepEqual(copy.lines('the breaker'), []);
    }

    const began = performance.now();
    await outage.end(redis);
    await until(() => copies.every((copy) => copy.lines('Redis is ready').length === outage.connections));
    await Promise.all(copies.map((copy) => post(copy, 3)));
    await until(() => copies.every((copy) => copy.lines('delivered').length === 12));
    assertWithinLimits(receiver.requests, began);
  });
}
