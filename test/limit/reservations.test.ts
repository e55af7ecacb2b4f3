import { RateLimiter, type RateOptions } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { flush, range, track, type Tracked, useFakeTime } from '../support/async.js';

useFakeTime();

const per = (limit: number, interval: number, more?: Partial<RateOptions>) => ({ limit, interval, ...more });

/**
 * Plays a script on limiters that are named by letters, and gives the time at which each call got through.
 * `abb` is a call for 1 of a and 2 of b. `at 90` moves time on, `pause a 50` pauses a, and `abort` ends the latest call.
 */
async function play(rates: Record<string, RateOptions>, script: string) {
  const limiters = new Map(Object.entries(rates).map(([name, rate]) => [name, new RateLimiter(rate)]));
  const origin = performance.now();
  const elapsed = () => performance.now() - origin;
  const calls: Tracked<number>[] = [];
  let latest = new AbortController();
  for (const step of script.split(', ')) {
    const [operation, first, second] = step.split(' ') as [string, string, string];
    if (operation === 'at') await vi.advanceTimersByTimeAsync(Number(first) - elapsed());
    else if (operation === 'pause') limiters.get(first)!.pauseFor(Number(second));
    else if (operation === 'abort') latest.abort();
    else {
      const rate = operation.split('').map((name) => limiters.get(name)!);
      latest = new AbortController();
      calls.push(track(RateLimiter.acquireAll(rate, { signal: latest.signal }).then(elapsed)));
    }
  }
  await vi.advanceTimersByTimeAsync(2000);
  return calls.map(({ status, value }) => value ?? status);
}

type Case = [string, Record<string, RateOptions>, string, (number | 'rejected')[]];
const check = async (...[, rates, script, times]: Case) => expect(await play(rates, script)).toEqual(times);

describe('calls that wait for one limiter are served oldest first', () => {
  it.each<Case>([
    [
      'whatever else they need',
      { a: per(1, 100), b: per(9, 100), c: per(9, 100), d: per(9, 100) },
      'a, ab, ac, ad, a',
      [0, 100, 200, 300, 400],
    ],
    [
      'when a call first waited for another limiter',
      { a: per(1, 240), b: per(3, 120) },
      'abb, bb, ab, a',
      [0, 120, 240, 480],
    ],
    [
      'when another limiter would delay them just as long',
      { a: per(3, 240), b: per(2, 240) },
      'pause a 200, aaab, abb, aaa',
      [200, 440, 680],
    ],
    [
      "when they move to another limiter's queue together",
      { a: per(2, 240), b: per(1, 240), c: per(1, 60), d: per(2, 120) },
      'b, aabc, abc, ab, abc, abd',
      [0, 240, 480, 720, 960, 1200],
    ],
    [
      'when an older call joins calls that move together',
      { a: per(3, 120), b: per(2, 240, { burst: 2 }), c: per(1, 240) },
      'bc, bbc, c, aaabb, at 120, a, b, bc, abc',
      [0, 360, 600, 120, 240, 480, 840, 1080],
    ],
    [
      'and no call is lost when it moves a second time',
      {
        a: per(2, 240),
        b: per(3, 120),
        c: per(2, 120, { burst: 2 }),
        d: per(1, 120),
        e: per(2, 120, { burst: 2 }),
      },
      'ce, bbccd, dee, bbe, cde, ade',
      [0, 60, 180, 240, 300, 420],
    ],
  ])('%s', check);
});

describe('a call that has reserved its time', () => {
  const [window, bucket] = [per(1, 120), per(1, 120, { burst: 1 })];

  it.each<Case>([
    [
      "lets another call start if that call's spend expires in time",
      { a: window, b: window },
      'b, ab, b, pause a 300',
      [0, 300, 120],
    ],
    [
      "lets another call start if that call's spend expires at exactly the reserved time",
      { a: per(1, 240), b: window },
      'b, ab, a, b',
      [0, 240, 0, 120],
    ],
    [
      'lets another call start if the bucket refills in time',
      { a: window, b: bucket },
      'b, ab, b, pause a 300',
      [0, 300, 120],
    ],
    [
      'delays another call if the bucket would not refill in time',
      { a: window, b: bucket },
      'b, ab, at 90, a, b',
      [0, 210, 90, 330],
    ],
    [
      'delays another call whose spend counts from its finish',
      { a: per(1, 120, { countFrom: 'finish' }), b: per(2, 120) },
      'pause a 200, ab, at 120, bb, a',
      [240, 120, 360],
    ],
    [
      'lets other calls start once a pause has postponed the reserved time',
      { a: window, b: window },
      'b, ab, at 90, a, b, at 180, pause a 300',
      [0, 480, 90, 180],
    ],
    [
      'keeps the reservation when another call for the same limiters arrives',
      { a: per(1, 240), b: per(3, 120) },
      'pause a 250, ab, at 100, pause b 250, a, ab',
      [350, 590, 830],
    ],
    [
      'keeps the reservation when another call for the same limiters aborts',
      { a: per(1, 240), b: per(3, 120) },
      'pause a 250, ab, at 100, pause b 250, a, ab, at 260, abort',
      [350, 590, 'rejected'],
    ],
    [
      'loses the reservation when an older call moves ahead',
      { a: window, b: per(3, 60), c: window },
      'a, at 30, pause b 100, bc, ac, c, a',
      [0, 150, 270, 30, 130],
    ],
    [
      'delays no call that fits beside the reservation',
      { a: per(1, 120), b: per(3, 120, { burst: 3 }), c: per(3, 120) },
      'bbb, ab, a, abbbc, b',
      [0, 120, 0, 240, 40],
    ],
  ])('%s', check);
});

describe('a call does not wait', () => {
  it.each<Case>([
    [
      'for a backlog behind a stricter limiter',
      { a: per(2, 240), b: per(1, 60) },
      'pause a 250, ab, ab, a',
      [250, 490, 250],
    ],
    [
      'for a backlog that has advanced since the call was made',
      { a: per(3, 240), b: per(2, 120) },
      'aaa, a, ab, aabb, at 280, ab, a',
      [0, 240, 240, 480, 720, 480],
    ],
    [
      'for a limiter that only another call needs, after both moved between the same queues',
      { a: per(3, 60), b: per(3, 240), c: per(1, 120) },
      'b, c, c, pause a 100, bbb, a, ab, ac, a',
      [0, 0, 120, 240, 100, 480, 240, 100],
    ],
    [
      'for a limiter that only another call needs, after both waited in the same queue',
      { a: per(1, 120), b: per(1, 120), c: per(1, 240) },
      'a, ac, c, pause b 150, b, abc, ab',
      [0, 240, 0, 150, 480, 360],
    ],
    [
      'for another call that moved from the same queue to a different queue',
      { a: per(2, 120), b: per(1, 120), c: per(1, 120), d: per(2, 240) },
      'd, d, bd, at 220, pause b 150, pause c 150, at 270, acd, pause d 300, abc',
      [0, 0, 570, 570, 370],
    ],
  ])('%s', check);
});

it('spends nothing on an aborted waiter when an abort listener makes room', async () => {
  const limiter = new RateLimiter(per(1, 1000));
  const caller = new AbortController();
  limiter.tryAcquire();
  caller.signal.addEventListener('abort', () => limiter.refund(1));
  const [leaver, next] = [track(limiter.acquire({ signal: caller.signal })), track(limiter.acquire())];
  caller.abort('why');
  await flush();
  expect([leaver.error, next.status]).toEqual(['why', 'resolved']);
});

it.each(range(4))('refuses at once a waiter that no longer fits, at place %i of the queue', async (place) => {
  const limiter = new RateLimiter(per(5, 1000));
  limiter.tryAcquire(5);
  const calls = range(4).map((index) => track(limiter.acquire({ weight: index === place ? 4 : 1 })));
  limiter.update({ limit: 3 });
  await flush();
  expect([calls[place]!.error, limiter.stats().waiting]).toEqual([expect.any(RangeError), 3]);
  limiter[Symbol.dispose]();
});
