// A slot stays running while its iterable is read, and offers one item at a time. Invariants:
// - Each item holds the slot's lineage, and the slot holds it too until the iterable has ended or been closed.
// - A slot that offers an item has its expansion, even a closed one.
// - Under a policy a generator is read inside its attempt, whose deadlines and pause token it leaves at each `yield`.
import { Context } from '../../core/run/context.js';
import type { Failure } from '../../core/failure.js';
import { type Link, List } from '../../core/collections/list.js';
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
interface Expansion extends Link<Expansion> {
  readonly slot: Slot;
  readonly reader: Reader;
  readonly attempt: { readonly call: PolicyCall; settle(failure: Failure | undefined): void } | undefined;
  /** Items read ahead, behind the one that the slot offers. */
  ahead: ItemQueue | undefined;
  /** Whether the latest read began as one ahead. */
  isReadingAhead: boolean;
  /** Where it waits to be read ahead. */
  list: List<Expansion> | undefined;
  closed: boolean;
}

export class FlatMapStage extends CallStage {
  override readonly runsGenerators = true;
  readonly #expansions = new Map<Slot, Expansion>();
  /** Those whose items have all been handed on. */
  readonly #due = new Ring<Expansion>();
  // Those that could be read ahead. Not Sets, whose first member costs a scan of those that were deleted.
  readonly #inAttempts = new List<Expansion>();
  readonly #others = new List<Expansion>();
  /** What an attempt has returned, while its policy may still discard that. */
  readonly #unread = new Map<Slot, unknown>();
  /** The items read ahead, or being so. */
  #aheadCount = 0;

  override prepareContext(slot: Slot, context: Context): void {
    super.prepareContext(slot, context);
    this.#discardResult(slot);
  }

  override completeAttempt(call: PolicyCall, result: unknown): unknown {
    if (isThenable(result)) return toPromise(result).then((value) => this.completeAttempt(call, value));
    if (!isGenerator(result)) {
      hearFailures(result);
      if (!Array.isArray(result)) this.#unread.set(call.slot, result);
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
    this.#unread.delete(slot);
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
    unlist(expansion);
    if (slot.isWorking) return;
    // Known without a read, and before a `take` can find the call unfinished.
    if (reader instanceof ArrayReader && !reader.hasMore) this.#read(expansion);
    else this.#due.push(expansion);
  }

  protected override abandon(exit: Exit): void {
    this.#due.drain();
    for (const list of [this.#inAttempts, this.#others]) while (list.first) unlist(list.first);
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
      // Any iterable but an array is the call still running. Nothing waits for the calls before it.
      if (slot.context !== undefined && !(expansion.reader instanceof ArrayReader))
        Context.abort(slot.context, exit.reason);
      slot.lineage?.abort(exit.reason, exit.keepsDelivered);
    }
    this.#cutShort(expansion, exit);
  }

  #discardResult(slot: Slot): void {
    const source = this.#unread.get(slot);
    if (this.#unread.delete(slot)) closeUnread(this, source);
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
    unlist(expansion);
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
      (expansion.ahead ??= new ItemQueue()).push(item, lineage);
    } else {
      this.buffer.setOutput(slot, item, lineage);
    }
    if (!this.plan.ordered) return;
    const { readsAhead, perKey } = this.plan;
    if (attempt === undefined ? readsAhead : readsAhead || perKey !== undefined)
      (expansion.list = attempt === undefined ? this.#others : this.#inAttempts).push(expansion);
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

  #cutShort(expansion: Expansion, exit: Exit): void {
    const { slot, reader, attempt } = expansion;
    expansion.closed = true;
    if (!slot.hasOutput) this.#expansions.delete(slot);
    if (attempt !== undefined && !slot.isWorking) this.#resume(expansion);
    closeFor(this, reader, exit, true, () => {
      // An array's other items exist already, so they are left over too.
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
    this.invoker.beginWork(slot, attempt === undefined && reader.works);
    attempt?.call.resume();
  }

  /** One that waits behind the head, and may be read meanwhile. */
  #nextAhead(): Expansion | undefined {
    const head = this.buffer.oldest;
    if (head === undefined || this.#inAttempts.size + this.#others.size === 0) return undefined;
    const { window, readsAhead } = this.plan;
    const reserved = this.input.drained ? 0 : this.concurrency - this.invoker.permitsInUse;
    const hasRoom = readsAhead && (window === Infinity || this.held() + reserved < window);
    // Generators behind a head that waits for its key hold what it waits for, until they end.
    const headWaits = head.state !== 'done' && !head.holdsPermit && !this.#expansions.has(head);
    if (!hasRoom && !headWaits) return undefined;
    return firstBehind(head, this.#inAttempts) ?? (hasRoom ? firstBehind(head, this.#others) : undefined);
  }
}

function firstBehind(head: Slot, { first }: List<Expansion>): Expansion | undefined {
  return first?.slot === head ? first.next : first;
}

function unlist(expansion: Expansion): void {
  expansion.list?.remove(expansion);
  expansion.list = undefined;
}

function partOf(whole: Lineage | undefined, own: Lineage | undefined): Lineage | undefined {
  return own === undefined ? whole?.share() : joined([whole?.share(), own]);
}

/** By its methods, since one that was compiled for an older runtime has no tag. */
function isGenerator(value: unknown): boolean {
  const { next, throw: raise } = (isObject(value) ? value : {}) as Partial<Generator>;
  return typeof next === 'function' && typeof raise === 'function';
}
