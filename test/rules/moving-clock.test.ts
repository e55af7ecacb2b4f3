// A real clock moves between any two readings, and a fake clock does not. A deadline that passes between two
// readings must not be missed.
import {
  ActorMap,
  actor,
  Batcher,
  Channel,
  CircuitBreaker,
  Debouncer,
  every,
  KeyedLimiter,
  pipeline,
  Pool,
  RateLimiter,
} from 'millrace';
import { expect, it, vi } from 'vitest';
import { fakeClock } from '../../src/core/schedule/timers.js';
import { advance, gate, range, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

const MS = 5;
const rate = { limit: 1, interval: MS };
const thrice = (call: () => Promise<unknown>) => Promise.all(range(3).map(call));

/** Each waits for `MS` to pass, once or a few times. */
const WAITS: Record<string, (done: () => void) => unknown> = {
  Batcher: (done) => new Batcher((inputs: number[]) => inputs, { size: 9, maxWait: MS }).call(1).then(done),
  Debouncer: (done) => new Debouncer({ delay: MS }).run('key', done),
  'a window': (done, limiter = new RateLimiter(rate)) => thrice(() => limiter.acquire()).then(done),
  'two buckets'(done) {
    const limiters = [
      new RateLimiter({ ...rate, burst: 1 }),
      new RateLimiter({ limit: 2, interval: 9, burst: 1 }),
    ];
    return pipeline(range(3))
      .forEach(() => {}, { concurrency: 3, rateLimiter: limiters })
      .then(done);
  },
  KeyedLimiter: (done, keys = new KeyedLimiter({ rate })) => thrice(() => keys.run(1, () => {})).then(done),
  Pool: (done) => new Pool(() => 1, { max: 1, idleTimeout: MS, destroy: done }).run(() => {}),
  ActorMap: (done) =>
    new ActorMap(() => ({ ping() {}, [Symbol.dispose]: done }), { idleTimeout: MS }).get(1).ping(),
  "an actor's timer": (done) => actor(({ after }) => (after(MS, done), {})),
  every: (done) => pipeline(every(MS)).take(3).toArray().then(done),
  batch(done) {
    const channel = new Channel<number>({ capacity: 1 });
    channel.trySend(1);
    return pipeline(channel).batch({ size: 9, maxWait: MS }).take(1).toArray().then(done);
  },
};

const STEPS = range(24, 1).map((quarters) => quarters / 4);

function moveWithEachReading(step: number) {
  const clock = fakeClock()!;
  const read = clock.now.bind(clock);
  let drift = 0;
  return vi.spyOn(clock, 'now').mockImplementation(() => read() + (drift += step));
}

it.each(Object.keys(WAITS))('%s comes due however the clock moves', async (name) => {
  for (const step of STEPS) {
    const spy = moveWithEachReading(step);
    const { promise, open } = gate();
    const wait = track(promise);
    WAITS[name]!(() => open());
    for (let round = 0; round < 5 && wait.status === 'pending'; round++) await advance(10 * MS);
    spy.mockRestore();
    expect([step, wait.status]).toEqual([step, 'resolved']);
  }
});

it('a breaker that refuses a call never says that its cooldown is over', async () => {
  for (const step of STEPS) {
    const spy = moveWithEachReading(step);
    const breaker = new CircuitBreaker({ threshold: 1, cooldown: MS });
    await breaker.run(throws('down')).catch(() => {});
    const wait = await breaker.run(() => 1).catch((error) => error.retryAfter);
    spy.mockRestore();
    expect(wait).toBeGreaterThan(0);
  }
});
