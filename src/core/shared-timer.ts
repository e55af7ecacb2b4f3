// Setting and clearing a timer costs more than a call does, and a busy program gives every call the same timeout.
// Such deadlines come due in the order in which they were set, so one timer serves them all. Invariants:
// - The timer is due no later than the first deadline, and keeps the process alive only while there is one.
// - With none left, it is gone by the end of the event loop's turn.
// Only builtins-node.ts imports this, so a browser's bundle goes without.
import { AsyncResource } from 'node:async_hooks';
import { clearTimeout as clear, setImmediate, setTimeout as set } from 'node:timers';
import type { CallerContext } from './async-context.js';
import { List } from './list.js';

/** Deadlines that share a timer may be a millisecond later, which a short one would feel. */
const SHORTEST_MS = 100;
const LONGEST_MS = 2 ** 31 - 1;

// Taken now, before a test can fake them. If one already has, `shareTimer` sees that they differ once it is over.
// oxlint-disable-next-line typescript/unbound-method -- it has no use for `this`, and is compared by identity
const real = { set, clear, setImmediate, nextTick: process.nextTick };
const { hrtime } = process;
/** A fake `hrtime` stands still. No fake timers replace `uptime`, but it costs twice as much. */
const now = String(hrtime()) === String(hrtime()) ? (): number => process.uptime() * 1000 : highResolutionNow;
const RESOURCE_OPTIONS = {};
const nobody = new AsyncResource('millrace');

function highResolutionNow(): number {
  const time = hrtime();
  return time[0] * 1000 + time[1] / 1e6;
}

interface Deadline {
  previous: Deadline | undefined;
  next: Deadline | undefined;
  readonly due: number;
  readonly context: CallerContext;
  /** Until it has come due, or been stopped. */
  expire: (() => void) | undefined;
}

class SharedTimer extends List<Deadline> {
  readonly ms: number;
  #handle: NodeJS.Timeout | undefined;
  #sweepDue = false;

  constructor(ms: number) {
    super();
    this.ms = ms;
  }

  add(expire: () => void, caller: CallerContext | undefined): () => void {
    // Not `captureContext`, whose file imports this one through `#builtins`.
    const context = caller ?? new AsyncResource('millrace', RESOURCE_OPTIONS);
    const deadline = { previous: undefined, next: undefined, due: now() + this.ms, context, expire };
    this.push(deadline);
    if (this.#handle === undefined) this.#arm(this.ms);
    else if (this.size === 1) this.#handle.ref();
    // Bound, since a new closure's first call takes a detour to find its code.
    return this.#end.bind(this, deadline);
  }

  #end(deadline: Deadline): void {
    if (deadline.expire === undefined) return;
    deadline.expire = undefined;
    this.remove(deadline);
    if (this.size > 0) return;
    this.#handle?.unref();
    if (!this.#sweepDue) nobody.runInAsyncScope(real.setImmediate, undefined, this.#sweep).unref();
    this.#sweepDue = true;
  }

  #arm(ms: number): void {
    this.#handle = nobody.runInAsyncScope(() => real.set(this.#ring, Math.ceil(ms)));
  }

  readonly #sweep = (): void => {
    this.#sweepDue = false;
    if (this.size > 0) return;
    real.clear(this.#handle);
    this.#handle = undefined;
  };

  readonly #ring = (): void => {
    const { first } = this;
    if (first === undefined) return void (this.#handle = undefined);
    const left = first.due - now();
    if (left > 0) return this.#arm(left);
    // The next rings once the microtasks of this one have run, as a timer of its own would.
    void Promise.resolve().then(() => real.nextTick(this.#ring));
    const { context, expire } = first;
    this.#end(first);
    context.runInAsyncScope(expire as () => void, undefined);
  };
}

let latestMs = 0;
let shared: SharedTimer | undefined;

/** Gives the function that stops the deadline, or `undefined` if it had better have a timer of its own. */
export function shareTimer(ms: number, expire: () => void, caller?: CallerContext): (() => void) | undefined {
  if (setTimeout !== real.set || process.nextTick !== real.nextTick) return undefined;
  if (ms < SHORTEST_MS || ms > LONGEST_MS) return undefined;
  if (shared?.ms !== ms && latestMs === ms) shared = new SharedTimer(ms);
  latestMs = ms;
  return shared?.ms === ms ? shared.add(expire, caller) : undefined;
}
