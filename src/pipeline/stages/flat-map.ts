// A slot stays running while its iterable is read, and offers one item at a time. Invariants:
// - Each item holds the slot's trail, and the slot holds it too until the iterable has ended or been closed.
// - A slot that offers an item has its expansion, even a closed one.
// - Under a policy a generator is read inside its attempt, whose deadlines and pause token it leaves at each `yield`.
import { Context } from '../../core/run/context.js';
import type { Failure } from '../../core/failure.js';
import { type Link, List } from '../../core/collections/list.js';
import { Ring } from '../../core/collections/ring.js';
import { isObject, isThenable, toPromise } from '../../core/thenable.js';
import { ItemQueue } from '../engine/item-queue.js';
import type { Place } from '../engine/stage.js';
import { type Exit, exitFor, joined, type Trail } from '../tracking/lineage.js';
import { ArrayReader } from '../sources/iterator-reader.js';
import { acceptSource, hearFailures, openReader } from '../sources/open.js';
import type { Reader } from '../sources/reader.js';
import { closeFor, closeUnread, eventsFor } from '../sources/reading.js';
import { CallStage } from './call.js';
import type { CallPlan } from './options.js';
import { type PolicyCall, UNSTARTED } from './policy.js';
import type { Slot } from './slot.js';

/** The iterable that one call returned. */
interface Expansion extends Link<Expansion> {
  readonly slot: Slot;
  readonly reader: Reader;
  readonly attempt: { readonly call: PolicyCall; settle(failure: Failure | undefined): void } | undefined;
  /** Items read ahead, behind the one that the slot offers. */
  ahead: ItemQueue | undefined;
  /** Whether the latest read began as one ahead. */
  early: boolean;
  /** Where it waits to be read ahead. */
  list: List<Expansion> | undefined;
  closed: boolean;
}

export class FlatMapStage extends CallStage {
  override readonly suspends = true;
  readonly #expansions = new Map<Slot, Expansion>();
  /** Those whose items have all been handed on. */
  readonly #due = new Ring<Expansion>();
  // Those that could be read ahead. Not Sets, whose first member costs a scan of those that were deleted.
  readonly #inAttempts = new List<Expansion>();
  readonly #others = new List<Expansion>();
  /** What an attempt has returned, while its policy may still discard that. */
  readonly #unread = new Map<Slot, unknown>();
  /** The items read ahead, or being so. */
  #ahead = 0;

  constructor(place: Place, plan: CallPlan) {
    super(place, plan, false);
  }

  override equip(slot: Slot, context: Context): void {
    super.equip(slot, context);
    this.#discardResult(slot);
  }

  override complete(call: PolicyCall, result: unknown): unknown {
    if (isThenable(result)) return toPromise(result).then((value) => this.complete(call, value));
    if (!isGenerator(result)) {
      hearFailures(result);
      if (!Array.isArray(result)) this.#unread.set(call.slot, result);
      return result;
    }
    return new Promise((resolve, reject) => {
      const settle = (failure: Failure | undefined): void =>
        failure ? reject(failure.error) : resolve(result);
      const expansion = this.#open(call.slot, result, { call, settle });
      // At once, since the rate has been spent on this moment.
      if (!expansion.closed && this.run.gate?.requested) this.#due.push(expansion);
      else if (!expansion.closed) this.#read(expansion);
      this.wakeSoon();
    });
  }

  protected override returned(slot: Slot, source: unknown): void {
    if (source === UNSTARTED) this.#discardResult(slot);
    this.#unread.delete(slot);
    // A generator under a policy has been read by now.
    if (this.plan.policy !== undefined && (source === UNSTARTED || isGenerator(source)))
      return super.returned(slot, source);
    try {
      const expansion = this.#open(slot, source, undefined);
      if (!expansion.closed) this.#due.push(expansion);
    } catch (error) {
      return this.threw(slot, error);
    }
    // Or the items behind one that waits for its key could keep that one from starting.
    if (this.plan.perKey !== undefined) this.unseat(slot);
  }

  protected override threw(slot: Slot, error: unknown): void {
    this.#discardResult(slot);
    super.threw(slot, error);
  }

  protected override held(): number {
    return this.slots.size + this.#ahead;
  }

  protected override hasRoom(): boolean {
    return this.hasSeat() && this.held() < this.plan.window;
  }

  protected override hasWork(): boolean {
    return this.#due.size > 0 || this.#nextAhead() !== undefined;
  }

  protected override advance(): boolean {
    if (this.#due.size === 0 && super.advance()) return true;
    const ahead = this.#due.size === 0 ? this.#nextAhead() : undefined;
    if ((this.#due.size === 0 && ahead === undefined) || !this.run.mayWork()) return false;
    this.#read(ahead ?? this.#due.shift());
    return true;
  }

  protected override handed(slot: Slot): void {
    const expansion = this.#expansions.get(slot) as Expansion;
    if (expansion.ahead?.size) {
      const { trail } = expansion.ahead;
      this.#ahead--;
      return this.offer(slot, expansion.ahead.take(), trail);
    }
    if (expansion.closed) {
      this.#expansions.delete(slot);
      return this.retire(slot);
    }
    const { reader } = expansion;
    unlist(expansion);
    if (slot.working) return;
    // Known without a read, and before a `take` can find the call unfinished.
    if (reader instanceof ArrayReader && !reader.hasMore) this.#read(expansion);
    else this.#due.push(expansion);
  }

  protected override abandon(exit: Exit): void {
    this.#due.drain();
    for (const list of [this.#inAttempts, this.#others]) while (list.first) unlist(list.first);
    super.abandon(exit);
    this.#expansions.clear();
    this.#ahead = 0;
  }

  protected override interrupt(slot: Slot, exit: Exit): void {
    const expansion = this.#expansions.get(slot);
    while (expansion?.ahead?.size) this.dropFrom(expansion.ahead, exit);
    if (expansion === undefined || expansion.closed) return super.interrupt(slot, exit);
    if (slot.working) super.interrupt(slot, exit);
    else {
      // Any iterable but an array is the call still running. Nothing waits for the calls before it.
      if (slot.context !== undefined && !(expansion.reader instanceof ArrayReader))
        Context.abort(slot.context, exit.reason);
      slot.trail?.abort(exit.reason, exit.keepsDelivered);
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
      early: false,
      list: undefined,
      closed: false,
    };
    this.#suspend(expansion);
    if (this.exit === undefined) this.#expansions.set(slot, expansion);
    else this.#cutShort(expansion, this.exit);
    return expansion;
  }

  #read(expansion: Expansion): void {
    const { slot, reader } = expansion;
    unlist(expansion);
    expansion.early = slot.offers;
    if (expansion.early) this.#ahead++;
    this.#resume(expansion);
    if (expansion.attempt?.call.aborted || reader.read()) this.#arrived(expansion);
  }

  #arrived(expansion: Expansion): void {
    const { slot, reader, attempt } = expansion;
    if (expansion.closed) return;
    if (expansion.early) this.#ahead--;
    if (attempt?.call.aborted)
      return this.#cutShort(expansion, exitFor(`the stage "${this.name}" timed out`));
    if (!reader.holding) return this.#ended(expansion);
    this.#suspend(expansion);
    if (attempt !== undefined) attempt.call.final = true;
    const trail = partOf(slot.trail, reader.trail);
    const item = reader.take();
    Context.addResult(slot.context, item);
    if (slot.offers) {
      this.#ahead++;
      (expansion.ahead ??= new ItemQueue()).push(item, trail);
    } else {
      this.offer(slot, item, trail);
    }
    if (!this.plan.ordered) return;
    const { readsAhead, perKey } = this.plan;
    if (attempt === undefined ? readsAhead : readsAhead || perKey !== undefined)
      (expansion.list = attempt === undefined ? this.#others : this.#inAttempts).push(expansion);
  }

  #ended(expansion: Expansion): void {
    const { slot, reader, attempt } = expansion;
    expansion.closed = true;
    if (!slot.offers) this.#expansions.delete(slot);
    closeFor(this, reader);
    if (attempt !== undefined) return attempt.settle(reader.failure);
    this.endWork(slot);
    if (reader.failure === undefined) super.returned(slot, undefined);
    else this.threw(slot, reader.failure.error);
  }

  #cutShort(expansion: Expansion, exit: Exit): void {
    const { slot, reader, attempt } = expansion;
    expansion.closed = true;
    if (!slot.offers) this.#expansions.delete(slot);
    if (attempt !== undefined && !slot.working) this.#resume(expansion);
    closeFor(this, reader, exit, true, () => {
      // An array's other items exist already, so they are left over too.
      if (reader instanceof ArrayReader) for (const item of reader.unread()) this.reportDrop(item);
      if (attempt === undefined) this.lose(slot, exit);
      else attempt.settle({ error: exit.reason });
    });
  }

  #suspend({ slot, attempt }: Expansion): void {
    this.endWork(slot);
    attempt?.call.suspend();
  }

  #resume({ slot, reader, attempt }: Expansion): void {
    this.beginWork(slot, attempt === undefined && reader.works ? this.run.gate : undefined);
    attempt?.call.resume();
  }

  /** One that waits behind the head, and may be read meanwhile. */
  #nextAhead(): Expansion | undefined {
    const head = this.slots.first;
    if (head === undefined || this.#inAttempts.size + this.#others.size === 0) return undefined;
    const { window, readsAhead } = this.plan;
    const reserved = this.input.drained ? 0 : this.concurrency - this.seated;
    const hasRoom = readsAhead && (window === Infinity || this.held() + reserved < window);
    // Generators behind a head that waits for its key hold what it waits for, until they end.
    const headWaits = head.state !== 'done' && !head.seated && !this.#expansions.has(head);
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

function partOf(whole: Trail | undefined, own: Trail | undefined): Trail | undefined {
  return own === undefined ? whole?.share() : joined([whole?.share(), own]);
}

/** By its methods, since one that was compiled for an older runtime has no tag. */
function isGenerator(value: unknown): boolean {
  const { next, throw: raise } = (isObject(value) ? value : {}) as Partial<Generator>;
  return typeof next === 'function' && typeof raise === 'function';
}
