// What millrace does with the timers that it takes when it loads. Here it loads while stand-ins are in their place.
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { flush, range } from '../support/async.js';

const LONGEST_DELAY = 2 ** 31 - 1;

beforeEach(() => void vi.resetModules());
afterEach(() => {
  vi.doUnmock('#builtins');
  vi.doUnmock('node:timers');
  vi.restoreAllMocks();
  vi.unstubAllGlobals();
  vi.useRealTimers();
  vi.resetModules();
});

describe('the shared timer', () => {
  interface Timer {
    ring(): void;
    keepsAlive: boolean;
  }

  /** Loads it on an event loop that the test turns. A length has to come twice before it is shared, and 1000 has come once. */
  async function load(clock = 'hrtime') {
    const timers = new Set<Timer>();
    const immediates: (() => void)[] = [];
    const loop = {
      setTimeout: (callback: () => void) => {
        const timer = {
          ring: () => (timers.delete(timer), callback()),
          keepsAlive: true,
          ref: () => (timer.keepsAlive = true),
          unref: () => (timer.keepsAlive = false),
        };
        timers.add(timer);
        return timer;
      },
      clearTimeout: (timer: Timer) => timers.delete(timer),
      setImmediate: (callback: () => void) => (immediates.push(callback), { unref() {} }),
    };
    vi.doMock('node:timers', () => loop);
    let seconds = 0;
    let nanoseconds = 0;
    vi.spyOn(process, 'hrtime').mockImplementation(() =>
      clock === 'hrtime' ? [Math.floor(seconds), (seconds % 1) * 1e9 + nanoseconds++] : [0, 0],
    );
    vi.spyOn(process, 'uptime').mockImplementation(() => (clock === 'uptime' ? seconds : 0));
    const setTime = (time: number) => (seconds = time);
    const { shareTimer } = await import('../../src/core/shared-timer.js');
    const share = (ms = 1000, expire = () => {}) => {
      vi.stubGlobal('setTimeout', loop.setTimeout);
      try {
        return shareTimer(ms, expire);
      } finally {
        vi.unstubAllGlobals();
      }
    };
    share();
    const endTurn = () => immediates.splice(0).forEach((callback) => callback());
    return { share, shareTimer, timers, immediates, endTurn, setTime };
  }

  it('keeps the process alive until the last deadline is stopped', async () => {
    const { share, timers } = await load();
    const keptAlive = [share()!, share()!].map((stop) => (stop(), [...timers].map((one) => one.keepsAlive)));
    expect(keptAlive).toEqual([[true], [false]]);
  });

  it('is gone by the end of each turn that leaves it no deadline', async () => {
    const { share, timers, endTurn } = await load();
    for (const _ of range(2)) {
      share()!();
      expect(timers.size).toBe(1);
      endTurn();
      expect(timers.size).toBe(0);
    }
  });

  it('sets one immediate in a turn, however many calls come and go', async () => {
    const { share, immediates } = await load();
    for (const _ of range(5)) share()!();
    expect(immediates).toHaveLength(1);
  });

  // It goes by uptime if hrtime stood still as it loaded.
  it.each(['hrtime', 'uptime'])(
    'stays for a later deadline of the turn, until %s says that it is due',
    async (clock) => {
      const { share, timers, endTurn, setTime } = await load(clock);
      setTime(0.75);
      const expire = vi.fn();
      share()!();
      share(1000, expire);
      endTurn();
      const ringAt = (seconds: number) => {
        setTime(seconds);
        [...timers][0]!.ring();
        return expire.mock.calls.length;
      };
      expect([ringAt(1.5), ringAt(1.75)]).toEqual([0, 1]);
      await flush();
    },
  );

  it.each([
    [99, false],
    [100, true],
    [LONGEST_DELAY, true],
    [LONGEST_DELAY + 1, false],
  ])(
    'takes no deadline so short that it would be late, or so long that it overflows (%i ms)',
    async (ms, taken) => {
      const { share } = await load();
      share(ms);
      expect(share(ms) !== undefined).toBe(taken);
    },
  );

  it('takes no deadline while `setTimeout` is not the one that it loaded with', async () => {
    const { share, shareTimer } = await load();
    expect(shareTimer(1000, () => {})).toBeUndefined();
    expect(share()).toBeDefined();
  });

  it('takes no deadline while `nextTick` is not the one that it loaded with', async () => {
    const { share } = await load();
    const nextTick = vi.spyOn(process, 'nextTick');
    const stop = share();
    nextTick.mockRestore();
    expect(stop).toBeUndefined();
    expect(share()).toBeDefined();
  });
});

describe.each(['an object', 'a number'])('a real timer whose handle is %s', (handle) => {
  async function load() {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    const set = setTimeout;
    if (handle === 'a number')
      vi.stubGlobal('setTimeout', (callback: () => void, ms: number) => Number(set(callback, ms)));
    return (await import('../../src/core/turn.js')).startRealTimer;
  }

  it('fires on time, unless it is stopped', async () => {
    const startRealTimer = await load();
    const fired: string[] = [];
    startRealTimer(10, () => fired.push('kept'));
    startRealTimer(10, () => fired.push('stopped'))();
    vi.advanceTimersByTime(9);
    expect(fired).toEqual([]);
    vi.advanceTimersByTime(1);
    expect(fired).toEqual(['kept']);
  });

  it('waits as long as a timer can for a delay that would overflow', async () => {
    const startRealTimer = await load();
    const fire = vi.fn();
    startRealTimer(2 ** 40, fire);
    vi.advanceTimersByTime(LONGEST_DELAY - 1);
    expect(fire).not.toHaveBeenCalled();
    vi.advanceTimersByTime(1);
    expect(fire).toHaveBeenCalledOnce();
  });
});

it('takes a turn in a browser with no timer, which would be clamped', async () => {
  vi.doMock('#builtins', () => ({ hooks: undefined, events: undefined, timers: undefined }));
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const { nextTurn } = await import('../../src/core/turn.js');
  const turn = new Promise<void>((resolve) => nextTurn(resolve));
  expect(vi.getTimerCount()).toBe(0);
  await turn;
});

it.each([
  ['no timers module', undefined],
  ['no shared timer', { scheduler: { yield: flush } }],
])('gives a deadline a timer of its own on a runtime with %s', async (_, timers) => {
  vi.doMock('#builtins', () => ({ hooks: undefined, events: undefined, timers }));
  const { startDeadline } = await import('../../src/core/waiter.js');
  const set = vi.fn();
  const expire = vi.fn();
  vi.stubGlobal('setTimeout', set);
  startDeadline(1000, expire);
  vi.unstubAllGlobals();
  expect(set).toHaveBeenCalledExactlyOnceWith(expect.any(Function), 1000);
  set.mock.calls[0]![0]();
  expect(expire).toHaveBeenCalledOnce();
});
