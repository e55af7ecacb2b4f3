// The calls that one thread has been handed. Invariant: each leaves once, with a reply or by being taken back.
import type { Job } from '../../core/run/job.js';
import { List, nodesOf } from '../../core/collections/list.js';
import { isCancelPending, signalOf } from '../../core/wait/waiter.js';
import { type Board, SLOTS } from '../wire/board.js';
import { cloneError } from '../wire/errors.js';
import { type Batch, CONCURRENT, HAS_SIGNAL, WANTS_RESULT } from '../wire/messages.js';
import { areApart } from '../wire/plain.js';
import { checkAttached, transfersOf } from '../wire/transfer.js';
import type { Followed } from './followed.js';
import type { Call, Outbox } from './outbox.js';
import type { RunTimer } from './run-timer.js';

export interface Handed {
  previous: Handed | undefined;
  next: Handed | undefined;
  readonly id: number;
  readonly call: Call;
  readonly from: Outbox;
  /** Whether it has moved something into the thread, and so cannot be sent elsewhere. */
  readonly moves: boolean;
  /** Whether the call needs a message of its own, because its arguments are large, transferred or shared with another call. */
  isSentAlone: boolean;
  /** Set once the call has started, if there is a `runTimeout`. */
  runTimer: RunTimer | undefined;
}

type Post = (batch: Batch, transfers: readonly object[]) => void;

/** With two or more on their way, each side works on one while the other side has another. */
const MOST_IN_A_BATCH = 32;
/** Keeps an id within 31 bits, and above 0. */
const ROUNDS = 2 ** 31 / SLOTS - 1;

export class Load {
  /** How many are of `concurrent` methods. */
  beside = 0;
  readonly #board: Board | undefined;
  readonly #followed: Followed;
  readonly #all = new List<Handed>();
  readonly #bySlot: (Handed | undefined)[] = [];
  readonly #freeSlots: number[] = [];
  #unsent: Handed[] = [];
  /** The objects in the arguments of the unsent calls. */
  readonly #unsentObjects = new Set<unknown>();
  #round = 0;

  constructor(board: Board | undefined, followed: Followed) {
    this.#board = board;
    this.#followed = followed;
  }

  get size(): number {
    return this.#all.size;
  }

  /** How many take a turn. */
  get turns(): number {
    return this.#all.size - this.beside;
  }

  get hasUnsent(): boolean {
    return this.#unsent.length > 0;
  }

  get all(): Handed[] {
    return nodesOf(this.#all);
  }

  /** Makes `call` this thread's. The next `send` posts it. */
  add(call: Call, from: Outbox): Handed {
    const slot = this.#freeSlots.pop() ?? this.#bySlot.length;
    const handed: Handed = {
      previous: undefined,
      next: undefined,
      id: this.#newId(slot),
      call,
      from,
      moves: transfersOf(call.payload.args) !== undefined,
      isSentAlone: false,
      runTimer: undefined,
    };
    this.#bySlot[slot] = handed;
    this.#all.push(handed);
    this.#unsent.push(handed);
    if (from.concurrent) this.beside++;
    this.#board?.offer(handed.id);
    from.started(call);
    // Inspecting the arguments may run the user's getters, so we do that only once the call is recorded.
    handed.isSentAlone = handed.moves || !areApart(call.payload.args, this.#unsentObjects);
    return handed;
  }

  find(call: unknown): Handed | undefined {
    let handed = this.#all.first;
    while (handed !== undefined && handed.call !== call) handed = handed.next;
    return handed;
  }

  get(id: number): Handed | undefined {
    const handed = this.#bySlot[id % SLOTS];
    return handed?.id === id ? handed : undefined;
  }

  /** `from.left` must follow. */
  remove(id: number): Handed | undefined {
    const slot = id % SLOTS;
    const handed = this.get(id);
    if (handed === undefined) return undefined;
    this.#bySlot[slot] = undefined;
    this.#freeSlots.push(slot);
    this.#all.remove(handed);
    handed.runTimer?.cancel();
    if (handed.from.concurrent) this.beside--;
    return handed;
  }

  /** Removes it if the thread has not started it, and now never will. */
  takeBack({ id, call, from }: Handed): boolean {
    if (this.#board?.take(id) !== true) return false;
    this.remove(id);
    from.left(call);
    return true;
  }

  /** Takes back those behind `handed` whose callers are about to be told of an abort. */
  takeBackDoomed(handed: Handed): Handed[] {
    const { all } = this;
    const behind = all.slice(all.indexOf(handed) + 1).reverse();
    return behind.filter((one) => isCancelPending(one.call) && this.takeBack(one));
  }

  /** Gives those that it took, in order. One that has moved something stays, and if this is `final` it never starts. */
  takeBackAll(final: boolean): Handed[] {
    const taken: Handed[] = [];
    // From the last, or the thread could start one while an earlier one goes back.
    for (const handed of this.all.reverse()) {
      if (!handed.moves && this.takeBack(handed)) taken.push(handed);
      else if (handed.moves && final) this.#board?.take(handed.id);
    }
    return taken.reverse();
  }

  /** Posts the calls that were added since the last time. Gives the error of each that could not be cloned. */
  send(post: Post): [Handed, Error][] {
    const failures: [Handed, Error][] = [];
    const unsent = this.#unsent;
    this.#unsent = [];
    this.#unsentObjects.clear();
    let start = 0;
    while (start < unsent.length) {
      const end = endOfBatch(unsent, start);
      postAll(unsent.slice(start, end), post, failures);
      start = end;
    }
    return failures;
  }

  /** Ids are reused in the end. A finished call keeps its id for as long as its signal is forwarded, so we skip such ids. */
  #newId(slot: number): number {
    for (;;) {
      this.#round = (this.#round % ROUNDS) + 1;
      const id = this.#round * SLOTS + slot;
      if (!this.#followed.has(id)) return id;
    }
  }
}

/** For a call that has left its load with an answer. */
export function finish({ call, from }: Handed): void {
  from.countHandled();
  from.left(call);
  (call.job as Job).end();
}

/** The index after the last call that can share a message with the call at `start`. */
function endOfBatch(calls: readonly Handed[], start: number): number {
  let end = start + 1;
  if (calls[start]?.isSentAlone) return end;
  while (end - start < MOST_IN_A_BATCH && calls[end]?.isSentAlone === false) end++;
  return end;
}

function postAll(calls: readonly Handed[], post: Post, failures: [Handed, Error][]): void {
  const first = calls[0] as Handed;
  const batch: Batch = [];
  for (const { id, call, from } of calls) {
    const flags =
      (call.operation === 'ask' ? WANTS_RESULT : 0) |
      (signalOf(call) ? HAS_SIGNAL : 0) |
      (from.concurrent ? CONCURRENT : 0);
    batch.push(id, flags, call.payload.method, call.payload.args);
  }
  try {
    post(batch, first.moves ? checkAttached(transfersOf(first.call.payload.args)) : []);
  } catch (error) {
    if (calls.length > 1) for (const one of calls) postAll([one], post, failures);
    else
      failures.push([
        first,
        cloneError(`an argument of ${first.call.payload.method} on ${first.from.label}`, error),
      ]);
  }
}
