import { Ring } from '../core/ring.js';
import { CallStage } from './call-stage.js';
import { checkSource } from './cursor.js';
import { UNSTARTED } from './policy.js';
import { Reader } from './reader.js';
import type { Slot } from './slots.js';
import { NONE } from './stage.js';

/** The iterable that one call returned. */
interface Expansion {
  readonly slot: Slot;
  readonly reader: Reader;
  reads: number;
}

/** A slot stays running while its iterable is read, and offers one item at a time as its `output`. */
export class FlatMapStage extends CallStage {
  readonly #expansions = new Map<Slot, Expansion>();
  /** Those whose last item has been handed on. */
  readonly #due = new Ring<Expansion>();
  #reason: unknown;

  override returned(slot: Slot, source: unknown): void {
    if (source === UNSTARTED) return super.returned(slot, source);
    try {
      checkSource(`the result of the stage "${this.name}"`, source);
    } catch (error) {
      return this.threw(slot, error);
    }
    this.rest(slot);
    const reader = new Reader(source, {
      arrived: () => {
        this.#offer(expansion);
        this.wake();
      },
      dropped: (item) => this.drop(item),
      closed: (failure) => {
        if (failure !== undefined) this.run.suppress(failure.error);
        // An array's other items exist already, so they are left over too.
        if (Array.isArray(source)) for (const item of source.slice(expansion.reads)) this.drop(item);
        this.finish(slot, NONE);
      },
    });
    const expansion: Expansion = { slot, reader, reads: 0 };
    if (this.halted) return reader.close(this.#reason, true);
    this.#expansions.set(slot, expansion);
    this.#due.push(expansion);
  }

  protected override shift(): unknown {
    const slot = this.unordered ? this.slots.shift() : (this.slots.first as Slot);
    const { output } = slot;
    slot.offers = false;
    slot.output = undefined;
    this.#due.push(this.#expansions.get(slot) as Expansion);
    return output;
  }

  protected override hasRoom(): boolean {
    return this.#due.size > 0 || super.hasRoom();
  }

  protected override advance(): boolean {
    if (this.#due.size === 0) return super.advance();
    const expansion = this.#due.shift();
    expansion.reads++;
    this.work(expansion.slot, this.run.gate);
    if (expansion.reader.read() && !this.halted) this.#offer(expansion);
    return true;
  }

  protected override abandon(reason: unknown): void {
    this.#reason = reason;
    this.#due.drain();
    super.abandon(reason);
    for (const { slot, reader } of this.#expansions.values()) {
      if (slot.offers) this.drop(slot.output);
      // Patiently, since a generator here is the user's function still running.
      reader.close(reason, true);
    }
    this.#expansions.clear();
  }

  #offer({ slot, reader }: Expansion): void {
    this.rest(slot);
    if (reader.ended) {
      this.#expansions.delete(slot);
      return reader.failure === undefined ? this.finish(slot, NONE) : this.threw(slot, reader.failure.error);
    }
    slot.offers = true;
    slot.output = reader.shift();
    if (this.unordered) this.slots.line(slot);
  }
}
