// millrace captures the timer functions when it loads. These tests load it while fake timers are installed.
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';

const LONGEST_DELAY = 2 ** 31 - 1;

beforeEach(() => void vi.resetModules());
afterEach(() => {
  vi.doUnmock('#builtins');
  vi.restoreAllMocks();
  vi.unstubAllGlobals();
  vi.useRealTimers();
  vi.resetModules();
});

describe.each(['an object', 'a number'])('a real timer whose handle is %s', (handle) => {
  async function load() {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    const set = setTimeout;
    if (handle === 'a number')
      vi.stubGlobal('setTimeout', (callback: () => void, ms: number) => Number(set(callback, ms)));
    return (await import('../../src/core/platform/event-loop.js')).startRealTimer;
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

  it('waits for the longest possible delay when the requested delay would overflow', async () => {
    const startRealTimer = await load();
    const fire = vi.fn();
    startRealTimer(2 ** 40, fire);
    vi.advanceTimersByTime(LONGEST_DELAY - 1);
    expect(fire).not.toHaveBeenCalled();
    vi.advanceTimersByTime(1);
    expect(fire).toHaveBeenCalledOnce();
  });
});

it('yields to the event loop in a browser without using a timer, which would be clamped', async () => {
  vi.doMock('#builtins', () => ({ asyncHooks: undefined, events: undefined, timers: undefined }));
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const { nextTurn } = await import('../../src/core/platform/event-loop.js');
  const turn = new Promise<void>((resolve) => nextTurn(resolve));
  expect(vi.getTimerCount()).toBe(0);
  await turn;
});
