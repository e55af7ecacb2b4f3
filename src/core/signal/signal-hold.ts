// Lets the result of a function keep that function's signal alive.
//
// After a call, the caller's signal holds the function's signal only weakly (see link.ts). Many SDKs add a listener to
// the signal, return a stream, and keep no reference to the signal. A garbage collection would then take the signal
// and the listener, and the caller's abort would no longer stop the stream. So the result holds the signal:
//
//   result ──(WeakMap)──► SignalHold ──(only while the signal is in use)──► signal ──► listeners
//
// A signal that is no longer in use must be let go, or 100,000 stored results would hold 100,000 signals.
//
// Invariants:
// - A hold has no reference to a result, so a signal never keeps a result alive.
// - On Node, a signal is in use from when a listener is added or `aborted` is read, until its last listener is removed.
// - Other runtimes cannot list a signal's listeners, so there a signal is in use until it aborts. Few signals need a
//   hold there, because most are linked by the platform itself.
import { combinedSignalsOf, hasAbortListeners, hasNodeSignals } from '../platform/node-signals.js';
import { isObject } from '../thenable.js';

/** A signal finds its hold through a property, because a WeakMap entry would cost more than the signal itself. */
const HOLD = Symbol('hold');
type HeldSignal = AbortSignal & { [HOLD]?: SignalHold };

const holdsOfResult = new WeakMap<object, HoldList>();

/** A strong reference to one signal, which is empty while nothing uses the signal. */
export class SignalHold {
  signal: AbortSignal | undefined;

  /** `signal` must be one that millrace made, and that the user's code has not seen yet. */
  constructor(signal: HeldSignal) {
    signal[HOLD] = this;
    if (hasNodeSignals()) reportUseOf(signal);
    else this.signal = signal;
  }

  /** Makes `result` keep the signal alive whenever the signal is in use. */
  attachTo(result: object): void {
    const holds = holdsOfResult.get(result);
    if (holds === undefined) holdsOfResult.set(result, new HoldList(this));
    else holds.add(this);

    // A user who reads a response as a stream often keeps only its body, and the `Response` is collected meanwhile.
    const body = this.signal !== undefined && hasNodeSignals() ? responseBodyOf(result) : undefined;
    if (isObject(body)) this.attachTo(body);
  }
}

/** Stops every result from holding `signal`, until the signal is used again. */
export function emptyHoldOf(signal: HeldSignal): void {
  const hold = signal[HOLD];
  if (hold !== undefined) hold.signal = undefined;
}

/** Whether something may depend on `signal`, in the sense of this file's invariants. */
export function isInUse(signal: HeldSignal): boolean {
  return signal[HOLD]?.signal !== undefined;
}

function fillHoldOf(signal: HeldSignal): void {
  const hold = signal[HOLD];
  if (hold !== undefined) hold.signal = signal;
}

/** How many of a result's newest holds are kept even if their signals have no listeners. */
const RECENT_HOLDS = 16;

/**
 * The holds of one result. There are several when nested calls pass a result on. But a function may also return the
 * same cached object from every call, and the list would then grow for ever. So whenever the list has doubled, it drops
 * the older holds whose signals have no listeners.
 */
class HoldList {
  #holds: SignalHold[];
  #pruneAt = 2 * RECENT_HOLDS;

  constructor(first: SignalHold) {
    this.#holds = [first];
  }

  add(hold: SignalHold): void {
    if (this.#holds.at(-1) === hold) return;
    this.#holds.push(hold);
    if (this.#holds.length < this.#pruneAt) return;
    const recent = this.#holds.slice(-RECENT_HOLDS);
    const listenedTo = this.#holds.filter(({ signal }) => signal !== undefined && hasAbortListeners(signal));
    this.#holds = [...new Set([...listenedTo, ...recent])];
    this.#pruneAt = 2 * Math.max(RECENT_HOLDS, this.#holds.length);
  }
}

function responseBodyOf(result: object): unknown {
  try {
    // `instanceof Response` would make Node load its whole implementation of fetch.
    const isResponse = (result as { [Symbol.toStringTag]?: unknown })[Symbol.toStringTag] === 'Response';
    return isResponse ? (result as Response).body : undefined;
  } catch {
    // A result can be any object, such as a proxy that throws for every property that it does not know.
    return undefined;
  }
}

let reportingPrototype: object | undefined;

/**
 * A signal has no event that says that its listeners have changed. So we give this one signal a prototype that
 * overrides three public members, and inherits everything else. No other signal is affected.
 */
function reportUseOf(signal: AbortSignal): void {
  reportingPrototype ??= newReportingPrototype(Object.getPrototypeOf(signal) as AbortSignal);
  Object.setPrototypeOf(signal, reportingPrototype);
}

function newReportingPrototype(base: AbortSignal): object {
  const overrides = {
    addEventListener(this: AbortSignal, ...args: Parameters<AbortSignal['addEventListener']>): void {
      base.addEventListener.apply(this, args);
      if (args[0] === 'abort') fillHoldOf(this);
    },

    removeEventListener(this: AbortSignal, ...args: Parameters<AbortSignal['removeEventListener']>): void {
      base.removeEventListener.apply(this, args);
      // A combined signal depends on this signal without being one of its listeners.
      if (!hasAbortListeners(this) && combinedSignalsOf(this).length === 0) emptyHoldOf(this);
    },

    // A function may pass `AbortSignal.any([signal, …])` to fetch. The combined signal adds no listener to ours, and
    // holds it only weakly. The one public trace is that `any` reads `aborted`, so every such read counts as a use.
    get aborted(): boolean {
      const signal = this as unknown as AbortSignal;
      const aborted = Reflect.get(base, 'aborted', signal);
      if (!aborted) fillHoldOf(signal);
      return aborted;
    },
  };
  return Object.setPrototypeOf(overrides, base) as object;
}
