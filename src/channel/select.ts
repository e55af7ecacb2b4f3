// `select` and `trySelect`, which perform exactly one of several sends and receives.
//
// A `select` that has to wait puts a waiter for each case in the queue of that case's channel. When a channel ends one
// of those waiters, the others leave their queues before that channel's operation returns. So no second case can happen.
import { checkChoice, checkOptions, wrongType } from '../core/arguments.js';
import { draw } from '../core/hooks.js';
import { warnIfDiagnosing } from '../core/mistakes.js';
import { checkMayStart, type WaitOptions } from '../core/options.js';
import { rejected, resolved } from '../core/schedule/time-slice.js';
import { notOurs } from '../core/tag.js';
import { type Resource, timedOut } from '../core/wait/resource.js';
import { internalWaiter, Waiter } from '../core/wait/waiter.js';
import { type ChannelState, type Form, RESULT } from './channel-state.js';
import { channelStateOf } from './channel.js';
import type { Receiver } from './ends.js';
import { PendingSend, type SendCase } from './send-case.js';

/**
 * The cases of a {@link select}, as an object with keys of your choice.
 *
 * Each value is a channel to receive from, a {@link SendCase}, or `undefined` to turn that case off.
 */
export type Cases<C> = { readonly [K in keyof C]: Receiver<unknown> | SendCase | undefined };

/**
 * The result of {@link select} for one case.
 *
 * A send case gives only its `key`. A receive case also gives the `value` with `done: false`, or gives
 * `done: true` if the channel is closed and empty.
 */
export type CaseResult<K, Case> = Case extends SendCase
  ? { key: K }
  : Case extends Receiver<infer T>
    ? { key: K; done: false; value: T } | { key: K; done: true }
    : never;

/**
 * The result of {@link select}: a union with one {@link CaseResult} for each case.
 *
 * Check `key` to learn which case was performed. TypeScript then narrows `value` to that channel's item type.
 */
export type SelectResult<C> = {
  [K in keyof C & (string | number)]: CaseResult<`${K}`, C[K]>;
}[keyof C & (string | number)];

/** The option that says how {@link select} and {@link trySelect} choose between cases. */
export interface OrderOptions {
  /**
   * Which case is chosen when several are ready.
   *
   * - `'fair'` chooses at random, so a busy channel cannot starve the others.
   * - `'priority'` chooses the first in the object's key order. JavaScript puts integer keys first, so use
   *   names as keys.
   *
   * @defaultValue `'fair'`
   */
  order?: 'fair' | 'priority' | undefined;
}

interface Case {
  readonly key: string;
  readonly state: ChannelState<unknown>;
  readonly isSend: boolean;
  /** The item to send. A receive case has none. */
  readonly item: unknown;
}

/** A `SelectResult`, without the types of the user's cases. */
type UntypedResult = { key: string; done?: boolean; value?: unknown };

const SELECT: Resource = { label: 'select' };
const ORDERS = ['fair', 'priority'] as const;

/** Checks the user's object of cases, and lists the cases that are not turned off. */
function readCases(cases: unknown): Case[] {
  if (typeof cases !== 'object' || cases === null || channelStateOf(cases) !== undefined) {
    throw wrongType('cases', 'an object that maps keys to channels', cases);
  }
  const list: Case[] = [];
  // V8 reads the values faster in a `for…in` loop than in a loop over `Object.keys`.
  for (const key in cases) {
    if (!Object.prototype.hasOwnProperty.call(cases, key)) continue;
    const value = (cases as Record<string, unknown>)[key];
    const state = channelStateOf(value);
    if (state !== undefined) list.push({ key, state, isSend: false, item: undefined });
    else if (value instanceof PendingSend)
      list.push({ key, state: value.state, isSend: true, item: value.item });
    else if (value !== undefined)
      throw notOurs(`cases.${key}`, 'a Channel, an onSend case or undefined', value, 'Channel', 'SendCase');
  }
  return list;
}

/** Chooses one of the cases that can be performed without waiting, if there are any. */
function chooseReady(cases: readonly Case[], options: OrderOptions | undefined): Case | undefined {
  const isFair = checkChoice('order', options?.order, ORDERS) === 'fair';
  let readyCount = 0;
  for (const candidate of cases) if (isReady(candidate)) readyCount++;
  // Taking the cases in rotation could fall into step with the caller's loop and starve a case. So we choose at random.
  let toSkip = isFair && readyCount > 1 ? draw(readyCount) : 0;
  for (const candidate of cases) {
    if (!isReady(candidate)) continue;
    if (toSkip === 0) return candidate;
    toSkip--;
  }
  return undefined;
}

function isReady({ state, isSend }: Case): boolean {
  return state.closed || (isSend ? state.canPut : state.canTake);
}

/** Performs a ready case. It throws if the case sends to a closed channel, or receives a channel's error. */
function perform({ key, state, isSend, item }: Case): UntypedResult {
  if (isSend) {
    if (state.closed) throw state.sendError('send');
    state.put(item);
    return { key };
  }
  if (state.canTake) return { key, done: false, value: state.take() };
  if (state.failure !== undefined) throw state.failure.error;
  return { key, done: true };
}

/** Throws if a send case may not wait on its channel. Only the first such channel counts the refusal. */
function checkMaxWaiting(cases: readonly Case[]): void {
  for (const { state, isSend } of cases) {
    const refusal = isSend ? state.refuseIfAtLimit() : undefined;
    if (refusal !== undefined) throw refusal;
  }
}

/** One call of `select` that has to wait. */
class BlockedSelect implements Resource {
  readonly label = SELECT.label;
  /** The channel of the case that was performed. The caller resumes in order with that channel's other callers. */
  parent: Resource | undefined;
  readonly #cases: readonly Case[];
  readonly #caller = new Waiter(this, '', undefined);
  #caseWaiters: Waiter[] = [];

  constructor(cases: readonly Case[]) {
    this.#cases = cases;
  }

  wait(options: WaitOptions | undefined): Promise<UntypedResult> {
    if (options?.timeout === 0) return rejected(this, '', timedOut(this, '', 0));
    const result = this.#caller.wait<UntypedResult>(options);
    const fail = (error: unknown): void => {
      this.#caller.fail(error);
      this.withdrawn();
    };
    this.#caseWaiters = this.#cases.map(({ key, state, isSend, item }) =>
      isSend
        ? internalWaiter(state, 'send', item, () => this.#finish(state, { key }), fail).join(state.senders)
        : internalWaiter<Form>(
            state,
            'receive',
            RESULT,
            (next) => this.#received(state, key, next),
            fail,
          ).join(state.receivers),
    );
    // A blocked receiver counts as room in a Broadcast's subscriber. This call may have just made room in several
    // subscribers of the same Broadcast, so a `publish` that was waiting for them may be able to go ahead.
    for (const { state } of this.#cases) state.broadcast?.subscriberChanged();
    return result;
  }

  describe(): string {
    const describe = ({ key, state, isSend }: Case): string =>
      `${key}: ${isSend ? 'send' : 'receive'} on ${state.label}`;
    return this.#cases.map(describe).join(', ') || 'every case is off';
  }

  /** Takes every case out of its channel's queue. This runs however the call ends. */
  withdrawn(): void {
    for (const waiter of this.#caseWaiters) waiter.discard();
    // A closed channel reacts by ending its other waiters, which must not include a case of this call. So we tell the
    // channels only after every case has left.
    for (const { state } of this.#cases) state.withdrawn();
  }

  #received(state: Resource, key: string, next: unknown): void {
    const { done, value } = next as IteratorResult<unknown>;
    this.#finish(state, done ? { key, done } : { key, done: false, value });
  }

  #finish(state: Resource, outcome: UntypedResult): void {
    this.parent = state;
    this.#caller.grant(outcome);
    this.withdrawn();
  }
}

/**
 * Waits until one of several sends or receives is possible, and performs only that one.
 *
 * Each case is a channel to receive from, `channel.onSend(item)`, or `undefined` to turn the case off. The
 * result's `key` says which case was performed. Unlike `Promise.race` over several `receive` calls, `select`
 * takes nothing from the other channels.
 *
 * A closed channel is always ready. Once it is empty, its receive case gives `done: true` every time. In a
 * loop, replace that channel with `undefined`, or the loop will spin.
 *
 * Cancel safety: if the call rejects, no item was taken or sent.
 *
 * @throws A {@link ChannelClosedError} if the chosen case sends to a closed channel.
 * @throws The value given to `close(error)` or `cancel(reason)`, if the chosen case receives from a channel
 * that was ended that way and is empty.
 * @throws An {@link OverflowError} if no case is ready, and a send case's channel already has `maxWaiting`
 * sends waiting.
 * @throws A `TypeError` if every case is off and there is no `signal` or `timeout` to end the wait.
 *
 * @example
 * Read two channels until both are closed.
 * ```ts
 * import { Channel, select } from 'millrace';
 *
 * const urgent = new Channel<string>({ capacity: 1 });
 * const routine = new Channel<string>({ capacity: 1 });
 * await routine.send('sweep');
 * await urgent.send('fire');
 * urgent.close();
 * routine.close();
 *
 * const open: Record<'urgent' | 'routine', Channel<string> | undefined> = { urgent, routine };
 * while (open.urgent || open.routine) {
 *   const result = await select(open, { order: 'priority' });
 *   if (result.done) open[result.key] = undefined;
 *   else console.log(result.value);
 * }
 * // → fire
 * // → sweep
 * ```
 */
export function select<C extends Cases<C>>(
  cases: C,
  options?: WaitOptions & OrderOptions,
): Promise<SelectResult<C>> {
  warnIfDiagnosing('select', options, 'signal timeout order');
  try {
    const list = readCases(cases);
    checkMayStart(options);
    const ready = chooseReady(list, options);
    if (ready !== undefined) {
      // With the channel as its parent, this call resumes in order with that channel's other callers.
      return resolved({ label: SELECT.label, parent: ready.state }, '', perform(ready) as SelectResult<C>);
    }
    if (list.length === 0 && options?.signal === undefined && options?.timeout === undefined) {
      throw new TypeError(
        'cases must have one that is on, or else select needs a signal or a timeout to end',
      );
    }
    checkMaxWaiting(list);
    return new BlockedSelect(list).wait(options) as Promise<SelectResult<C>>;
  } catch (error) {
    return rejected(SELECT, '', error);
  }
}

/**
 * Performs one of several sends or receives if one is ready, without waiting.
 *
 * It takes the same cases as {@link select}, and throws if a closed channel would make `select` reject.
 *
 * @returns The case that was performed, or `undefined` if no case is ready.
 *
 * @example
 * ```ts
 * import { Channel, trySelect } from 'millrace';
 *
 * const jobs = new Channel<string>({ capacity: 1 });
 * const quit = new Channel<void>();
 * console.log(trySelect({ jobs, quit })); // → undefined
 *
 * jobs.trySend('resize');
 * console.log(trySelect({ jobs, quit })); // → { key: 'jobs', done: false, value: 'resize' }
 * ```
 */
export function trySelect<C extends Cases<C>>(cases: C, options?: OrderOptions): SelectResult<C> | undefined {
  warnIfDiagnosing('trySelect', options, 'order');
  checkOptions(options);
  const ready = chooseReady(readCases(cases), options);
  return ready && (perform(ready) as SelectResult<C>);
}
