// The stage of `flatMap`. Each call returns an iterable, which we read through an *expansion*. The call's slot stays
// running until the iterable has ended, and has one of the iterable's items at a time as its output.
//
// Invariants:
// - Each item has a hold on the slot's lineage. The slot keeps its own hold until the iterable has ended or been
//   closed.
// - A slot that has an output still has its expansion, even if that has been closed.
// - Under a policy, a generator is read inside its attempt, so that its failure can be retried. While the generator
//   waits at a `yield`, the attempt's timeouts stand still, and a pause does not wait for it.
import { Context } from '../../core/run/context.js';
import type { Failure } from '../../core/failure.js';
import { type ListNode, List } from '../../core/collections/list.js';
import { Ring } from '../../core/collections/ring.js';
import { isObject, isThenable, toPromise } from '../../core/thenable.js';
import { ItemQueue } from '../engine/item-queue.js';
import { type Exit, exitFor, joined, type Lineage } from '../tracking/lineage.js';
import { ArrayReader } from '../sources/iterator-reader.js';
import { acceptSource, hearFailures, openReader } from '../sources/open.js';
import type { Reader } from '../sources/reader.js';
import { closeFor, closeUnread, eventsFor } from '../sources/reading.js';
import { CallStage } from './call-stage.js';
import type { PolicyCall } from './policy-call.js';
import type { Slot } from './slot.js';

/** The iterable that one call returned. */
interface Expansion extends ListNode<Expansion> {
  readonly slot: Slot;
  readonly reader: Reader;
  /** Set for a generator that is read inside an attempt. `settle` ends that attempt. */
  readonly attempt: { readonly call: PolicyCall; settle(failure: Failure | undefined): void } | undefined;
  /** The items that have been read ahead, which wait behind the slot's output. */
  ahead: ItemQueue | undefined;
  /** Whether the slot already had an output when the latest read began. */
  isReadingAhead: boolean;
  /** The list in which the expansion waits to be read ahead, if any. */
  list: List<Expansion> | undefined;
  closed: boolean;
}

export class FlatMapStage extends CallStage {
  override readonly runsGenerators = true;
  readonly #expansions = new Map<Slot, Expansion>();
  /** The expansions that have passed on all that they have read, and need another read. */
  readonly #due = new Ring<Expansion>();
  // The expansions that could be read ahead: the generators inside attempts, and the others. These are lists, because
  // finding the first member of a Set means skipping every member that was deleted before it.
  readonly #aheadInAttempts = new List<Expansion>();
  readonly #aheadOthers = new List<Expansion>();
  /** The iterable that an attempt has returned. If the policy discards that result, we have to close it. */
  readonly #unopened = new Map<Slot, unknown>();
  /** How many items have been read ahead, or are being read ahead. They count towards `window`. */
  #aheadCount = 0;

  override prepareContext(slot: Slot, context: Context): void {
    super.prepareContext(slot, context);
    this.#discardResult(slot);
  }

  override completeAttempt(call: PolicyCall, result: unknown): unknown {
    if (isThenable(result)) return toPromise(result).then((value) => this.completeAttempt(call, value));
    if (!isGenerator(result)) {
      hearFailures(result);
      if (!Array.isArray(result)) this.#unopened.set(call.slot, result);
      return result;
    }
    return new Promise((resolve, reject) => {
      const settle = (failure: Failure | undefined): void =>
        failure ? reject(failure.error) : resolve(result);
      const expansion = this.#open(call.slot, result, { call, settle });
      this.#startGenerator(expansion);
      this.wakeSoon();
    });
  }

  override callReturned(slot: Slot, source: unknown): void {
    this.#unopened.delete(slot);
    // Under a policy, a generator is read inside its attempt, so it has ended by now.
    if (this.plan.policy !== undefined && isGenerator(source)) return super.callReturned(slot, source);
    let expansion: Expansion;
    try {
      expansion = this.#open(slot, source, undefined);
    } catch (error) {
      return this.invoker.threw(slot, error);
    }
    // An earlier slot may be waiting for its key. If the slots behind it kept their permits, it could never start.
    if (this.plan.perKey !== undefined) this.invoker.releasePermit(slot);
    if (isGenerator(source)) this.#startGenerator(expansion);
    else if (!expansion.closed) this.#due.push(expansion);
  }

  override callFailed(slot: Slot): void {
    this.#discardResult(slot);
  }

  protected override held(): number {
    return this.buffer.size + this.#aheadCount;
  }

  protected override hasOwnWork(): boolean {
    return this.#due.size > 0 || this.#nextAhead() !== undefined;
  }

  protected override advance(): boolean {
    if (this.#due.size === 0 && super.advance()) return true;
    const ahead = this.#due.size === 0 ? this.#nextAhead() : undefined;
    if ((this.#due.size === 0 && ahead === undefined) || !this.run.mayWork()) return false;
    this.#read(ahead ?? this.#due.shift());
    return true;
  }

  protected override outputLeft(slot: Slot): void {
    const expansion = this.#expansions.get(slot) as Expansion;
    if (expansion.ahead?.size) {
      const { lineage } = expansion.ahead;
      this.#aheadCount--;
      return this.buffer.setOutput(slot, expansion.ahead.take(), lineage);
    }
    if (expansion.closed) {
      this.#expansions.delete(slot);
      return this.buffer.retire(slot);
    }
    const { reader } = expansion;
    removeFromList(expansion);
    if (slot.isWorking) return;
    // We can tell at once that an array has ended. Finish its call now, or a later `take` could halt the stage first,
    // and a tracked input would count as unfinished.
    if (reader instanceof ArrayReader && !reader.hasMore) this.#read(expansion);
    else this.#due.push(expansion);
  }

  protected override abandon(exit: Exit): void {
    this.#due.drain();
    for (const list of [this.#aheadInAttempts, this.#aheadOthers])
      while (list.first) removeFromList(list.first);
    super.abandon(exit);
    this.#expansions.clear();
    this.#aheadCount = 0;
  }

  protected override interrupt(slot: Slot, exit: Exit): void {
    const expansion = this.#expansions.get(slot);
    while (expansion?.ahead?.size) this.dropFrom(expansion.ahead, exit);
    if (expansion === undefined || expansion.closed) return super.interrupt(slot, exit);
    if (slot.isWorking) super.interrupt(slot, exit);
    else {
      // An open iterable, unless it is an array, is the user's function still running, so its signal aborts. No read is
      // waiting for the earlier calls, so after a `break` we spare those that delivered items are still using.
      if (slot.context !== undefined && !(expansion.reader instanceof ArrayReader))
        Context.abort(slot.context, exit.reason);
      slot.lineage?.abort(exit.reason, exit.keepsDelivered);
    }
    this.#cutShort(expansion, exit);
  }

  #discardResult(slot: Slot): void {
    const source = this.#unopened.get(slot);
    if (this.#unopened.delete(slot)) closeUnread(this, source);
  }

  #open(slot: Slot, source: unknown, attempt: Expansion['attempt']): Expansion {
    acceptSource(`the result of the stage "${this.name}"`, source);
    const events = eventsFor(
      this,
      () => reader,
      () => this.#arrived(expansion),
    );
    const reader: Reader = openReader(source, events, !this.over);
    const expansion: Expansion = {
      previous: undefined,
      next: undefined,
      slot,
      reader,
      attempt,
      ahead: undefined,
      isReadingAhead: false,
      list: undefined,
      closed: false,
    };
    this.#suspend(expansion);
    if (this.exit === undefined) this.#expansions.set(slot, expansion);
    else this.#cutShort(expansion, this.exit);
    return expansion;
  }

  /**
   * Calling a generator function runs none of its body. If the stage were halted before the first read, the input would
   * have reached neither the user's code nor `onDrop`. So that read does not wait for the time slice.
   */
  #startGenerator(expansion: Expansion): void {
    if (expansion.closed) return;
    // A pause can have begun since the call did only if the user's code has run, and so has had the input.
    if (this.run.pause?.requested) this.#due.push(expansion);
    else this.#read(expansion);
  }

  #read(expansion: Expansion): void {
    const { slot, reader } = expansion;
    removeFromList(expansion);
    expansion.isReadingAhead = slot.hasOutput;
    if (expansion.isReadingAhead) this.#aheadCount++;
    this.#resume(expansion);
    if (expansion.attempt?.call.isAborted || reader.read()) this.#arrived(expansion);
  }

  #arrived(expansion: Expansion): void {
    const { slot, reader, attempt } = expansion;
    if (expansion.closed) return;
    if (expansion.isReadingAhead) this.#aheadCount--;
    if (attempt?.call.isAborted)
      return this.#cutShort(expansion, exitFor(`the stage "${this.name}" timed out`));
    if (!reader.holding) return this.#ended(expansion);
    this.#suspend(expansion);
    if (attempt !== undefined) attempt.call.final = true;
    const lineage = partOf(slot.lineage, reader.lineage);
    const item = reader.take();
    Context.addResult(slot.context, item);
    if (slot.hasOutput) {
      this.#aheadCount++;
      expansion.ahead ??= new ItemQueue();
      expansion.ahead.push(item, lineage);
    } else {
      this.buffer.setOutput(slot, item, lineage);
    }
    if (!this.plan.ordered) return;
    const { readsAhead, perKey } = this.plan;
    const mayHoldKey = attempt !== undefined && perKey !== undefined;
    if (!readsAhead && !mayHoldKey) return;
    expansion.list = attempt === undefined ? this.#aheadOthers : this.#aheadInAttempts;
    expansion.list.push(expansion);
  }

  #ended(expansion: Expansion): void {
    const { slot, reader, attempt } = expansion;
    expansion.closed = true;
    if (!slot.hasOutput) this.#expansions.delete(slot);
    closeFor(this, reader);
    if (attempt !== undefined) return attempt.settle(reader.failure);
    this.invoker.endWork(slot);
    if (reader.failure === undefined) super.callReturned(slot, undefined);
    else this.invoker.threw(slot, reader.failure.error);
  }

  /** Closes an iterable that has not ended, because of a halt or a timeout. */
  #cutShort(expansion: Expansion, exit: Exit): void {
    const { slot, reader, attempt } = expansion;
    expansion.closed = true;
    if (!slot.hasOutput) this.#expansions.delete(slot);
    if (attempt !== undefined && !slot.isWorking) this.#resume(expansion);
    closeFor(this, reader, exit, true, () => {
      // The remaining items of an array exist already, so they go to `onDrop` too.
      if (reader instanceof ArrayReader) for (const item of reader.unread()) this.reportDrop(item);
      if (attempt === undefined) this.invoker.giveUp(slot, exit);
      else attempt.settle({ error: exit.reason });
    });
  }

  #suspend({ slot, attempt }: Expansion): void {
    this.invoker.endWork(slot);
    attempt?.call.suspend();
  }

  #resume({ slot, reader, attempt }: Expansion): void {
    this.invoker.beginWork(slot, attempt === undefined && reader.runsUserCode);
    attempt?.call.resume();
  }

  /** Chooses an expansion to read ahead, among those that wait behind the oldest slot. */
  #nextAhead(): Expansion | undefined {
    const head = this.buffer.oldest;
    if (head === undefined || this.#aheadInAttempts.size + this.#aheadOthers.size === 0) return undefined;
    const { window, readsAhead } = this.plan;
    const reserved = this.input.drained ? 0 : this.concurrency - this.invoker.permitsInUse;
    const hasRoom = readsAhead && (window === Infinity || this.held() + reserved < window);
    // If the oldest slot is waiting for its key, later generators may hold the permits that it needs. They release
    // those only when they end, so we must read them even if there is no room.
    const headWaits = head.state !== 'done' && !head.holdsPermit && !this.#expansions.has(head);
    if (!hasRoom && !headWaits) return undefined;
    return (
      firstBehind(head, this.#aheadInAttempts) ?? (hasRoom ? firstBehind(head, this.#aheadOthers) : undefined)
    );
  }
}

function firstBehind(head: Slot, { first }: List<Expansion>): Expansion | undefined {
  return first?.slot === head ? first.next : first;
}

function removeFromList(expansion: Expansion): void {
  expansion.list?.remove(expansion);
  expansion.list = undefined;
}

/** The lineage of one item of an iterable. The item has its `own` if the iterable is tracked or is a pipeline. */
function partOf(whole: Lineage | undefined, own: Lineage | undefined): Lineage | undefined {
  return own === undefined ? whole?.share() : joined([whole?.share(), own]);
}

/** We look at the methods, because a generator that was compiled for an older runtime has no `Symbol.toStringTag`. */
function isGenerator(value: unknown): boolean {
  const { next, throw: raise } = (isObject(value) ? value : {}) as Partial<Generator>;
  return typeof next === 'function' && typeof raise === 'function';
}
