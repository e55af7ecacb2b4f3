// The calls that have been given to one thread and not yet answered, and the batching of those calls into messages.
// Invariant: each call leaves exactly once. It is answered, it is taken back, or it is lost with the thread.
import { List, nodesOf } from '../../core/collections/list.js';
import { isCancelPending, signalOf } from '../../core/wait/waiter.js';
import { type SharedBuffer, SLOTS } from '../wire/shared-buffer.js';
import { cloneError } from '../wire/errors.js';
import { type CallBatch, CONCURRENT, HAS_SIGNAL, WANTS_RESULT } from '../wire/messages.js';
import { areSmallAndUnshared } from '../wire/plain.js';
import { checkAttached, transfersOf } from '../wire/transfer.js';
import type { ForwardedSignals } from './forwarded-signals.js';
import type { Call, ThreadMailbox } from './thread-mailbox.js';
import type { RunTimer } from './run-timer.js';

export interface CallInFlight {
  previous: CallInFlight | undefined;
  next: CallInFlight | undefined;
  readonly id: number;
  readonly call: Call;
  readonly mailbox: ThreadMailbox;
  /** Whether the call transfers a buffer to the thread. Such a call cannot be sent to another thread afterwards. */
  readonly hasTransfers: boolean;
  /** Whether the call needs a message of its own, because its arguments are large, transferred or shared with another call. */
  isSentAlone: boolean;
  /** Set once the call has started, if there is a `runTimeout`. */
  runTimer: RunTimer | undefined;
}

type Post = (batch: CallBatch, transfers: readonly object[]) => void;

/** Batches are kept small so that several are under way at once. Both threads then have something to work on. */
const MAX_BATCH_SIZE = 32;
/**
 * A call's id is `round * SLOTS + slot`, where the round makes the ids of one slot differ from each other. This limit
 * on the round keeps an id positive and within 31 bits.
 */
const ROUNDS = 2 ** 31 / SLOTS - 1;

export class CallsInFlight {
  /** The number of calls of `concurrent` methods. */
  concurrentCount = 0;
  readonly #shared: SharedBuffer | undefined;
  readonly #forwardedSignals: ForwardedSignals;
  readonly #all = new List<CallInFlight>();
  readonly #bySlot: (CallInFlight | undefined)[] = [];
  readonly #freeSlots: number[] = [];
  #unsent: CallInFlight[] = [];
  /** The objects in the arguments of the unsent calls. */
  readonly #unsentObjects = new Set<unknown>();
  #round = 0;

  constructor(shared: SharedBuffer | undefined, forwardedSignals: ForwardedSignals) {
    this.#shared = shared;
    this.#forwardedSignals = forwardedSignals;
  }

  get size(): number {
    return this.#all.size;
  }

  /** The number of calls that the thread runs one at a time. */
  get serialCount(): number {
    return this.#all.size - this.concurrentCount;
  }

  get hasUnsent(): boolean {
    return this.#unsent.length > 0;
  }

  get all(): CallInFlight[] {
    return nodesOf(this.#all);
  }

  /** Assigns `call` to this thread. The call is posted by the next `send`. */
  add(call: Call, mailbox: ThreadMailbox): CallInFlight {
    const slot = this.#freeSlots.pop() ?? this.#bySlot.length;
    const inFlight: CallInFlight = {
      previous: undefined,
      next: undefined,
      id: this.#newId(slot),
      call,
      mailbox,
      hasTransfers: transfersOf(call.message.args) !== undefined,
      isSentAlone: false,
      runTimer: undefined,
    };
    this.#bySlot[slot] = inFlight;
    this.#all.push(inFlight);
    this.#unsent.push(inFlight);
    if (mailbox.concurrent) this.concurrentCount++;
    this.#shared?.offer(inFlight.id);
    mailbox.callSent(call);
    // Inspecting the arguments may run the user's getters, so we do that only once the call is recorded.
    inFlight.isSentAlone =
      inFlight.hasTransfers || !areSmallAndUnshared(call.message.args, this.#unsentObjects);
    return inFlight;
  }

  find(call: unknown): CallInFlight | undefined {
    let inFlight = this.#all.first;
    while (inFlight !== undefined && inFlight.call !== call) inFlight = inFlight.next;
    return inFlight;
  }

  get(id: number): CallInFlight | undefined {
    const inFlight = this.#bySlot[id % SLOTS];
    return inFlight?.id === id ? inFlight : undefined;
  }

  /** Forgets the call. The caller of this method must then pass the result to `finish`, or call `mailbox.callLeft`. */
  remove(id: number): CallInFlight | undefined {
    const slot = id % SLOTS;
    const inFlight = this.get(id);
    if (inFlight === undefined) return undefined;
    this.#bySlot[slot] = undefined;
    this.#freeSlots.push(slot);
    this.#all.remove(inFlight);
    inFlight.runTimer?.cancel();
    if (inFlight.mailbox.concurrent) this.concurrentCount--;
    return inFlight;
  }

  /**
   * Takes a call back, so that the thread will never start it. Returns false, and does nothing, if the thread has
   * already started the call.
   */
  takeBack({ id, call, mailbox }: CallInFlight): boolean {
    if (this.#shared?.claim(id) !== true) return false;
    this.remove(id);
    mailbox.callLeft(call);
    return true;
  }

  /** Takes back the calls behind `inFlight` whose signals have aborted, but whose callers have not been rejected yet. */
  takeBackCancelled(inFlight: CallInFlight): CallInFlight[] {
    const { all } = this;
    const behind = all.slice(all.indexOf(inFlight) + 1).reverse();
    return behind.filter((other) => isCancelPending(other.call.caller) && this.takeBack(other));
  }

  /**
   * Takes back every call that has not started, and returns those calls in order. A call that has transferred a buffer
   * stays here. If `isFinal` is set, that call is also prevented from starting.
   */
  takeBackAll(isFinal: boolean): CallInFlight[] {
    const taken: CallInFlight[] = [];
    // We begin with the last call. Otherwise the thread could start a later call while we take back an earlier call.
    for (const inFlight of this.all.reverse()) {
      if (!inFlight.hasTransfers && this.takeBack(inFlight)) taken.push(inFlight);
      else if (inFlight.hasTransfers && isFinal) this.#shared?.claim(inFlight.id);
    }
    return taken.reverse();
  }

  /**
   * Posts the calls that were added since the last `send`. Returns the calls that could not be cloned, with their
   * errors.
   */
  send(post: Post): [CallInFlight, Error][] {
    const failures: [CallInFlight, Error][] = [];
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

  /**
   * Ids are eventually reused. A finished call keeps its id for as long as its signal is forwarded, so we skip such
   * ids.
   */
  #newId(slot: number): number {
    for (;;) {
      this.#round = (this.#round % ROUNDS) + 1;
      const id = this.#round * SLOTS + slot;
      if (!this.#forwardedSignals.has(id)) return id;
    }
  }
}

/** Does the accounting for a call that has been removed and answered. */
export function finish({ call, mailbox }: CallInFlight): void {
  mailbox.outcomes.handled++;
  mailbox.callLeft(call);
  call.job.end();
}

/** The index after the last call that can share a message with the call at `start`. */
function endOfBatch(calls: readonly CallInFlight[], start: number): number {
  let end = start + 1;
  if (calls[start]?.isSentAlone) return end;
  while (end - start < MAX_BATCH_SIZE && calls[end]?.isSentAlone === false) end++;
  return end;
}

function postAll(calls: readonly CallInFlight[], post: Post, failures: [CallInFlight, Error][]): void {
  const first = calls[0] as CallInFlight;
  const batch: CallBatch = [];
  for (const { id, call, mailbox } of calls) {
    const flags =
      (call.kind === 'ask' ? WANTS_RESULT : 0) |
      (signalOf(call.caller) ? HAS_SIGNAL : 0) |
      (mailbox.concurrent ? CONCURRENT : 0);
    batch.push(id, flags, call.message.method, call.message.args);
  }
  try {
    post(batch, first.hasTransfers ? checkAttached(transfersOf(first.call.message.args)) : []);
  } catch (error) {
    if (calls.length > 1) for (const other of calls) postAll([other], post, failures);
    else
      failures.push([
        first,
        cloneError(`an argument of ${first.call.message.method} on ${first.mailbox.label}`, error),
      ]);
  }
}
