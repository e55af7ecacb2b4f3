// A clock that moves only when told to, so that a case can time out one waiter of many. It does not search its timers,
// as a general fake would, so it adds no growth of its own.

/** The timers that are due at each millisecond. */
const timers = new Map();
let time = 0;

export function installClock() {
  globalThis.setTimeout = (fire, ms) => {
    const due = timers.get(time + ms) ?? new Set();
    const timer = { fire, due };
    timers.set(time + ms, due.add(timer));
    return timer;
  };
  globalThis.clearTimeout = (timer) => timer.due.delete(timer);
  // Sinon's mark, by which millrace finds a fake clock.
  globalThis.setTimeout.clock = { performance: { now: () => time } };
}

/** Fires the timers that are due in exactly `ms`. Earlier ones are passed over. */
export function jump(ms) {
  time += ms;
  for (const { fire } of timers.get(time) ?? []) fire();
  timers.delete(time);
}

export const dropTimers = () => timers.clear();
