import { checkCallback, show } from '../../core/arguments.js';
import { type Exit, exitFor, type ItemResult } from '../engine/trail.js';
import { type Callbacks, Ledger, TRACK } from './ledger.js';
import { acceptSource, openReader, type Source } from './open.js';
import { type Closing, Reader, type ReaderEvents } from './reader.js';
import { iteratorOver } from './shared.js';

/**
 * The callbacks of `track`. Each may be async. The source waits when they fall behind, a throw fails the run,
 * and the run settles only after them.
 */
export interface TrackOptions<T> {
  /**
   * Called once for each item pulled. It is `done` when all that was made from it has reached an end or been filtered
   * out, `skipped` if a stage's `onError` took any of that, and `unfinished` if the run ended first. Calls may overlap.
   */
  onSettled?: ((item: T, result: ItemResult) => unknown) | undefined;
  /**
   * Says that this item and all before it are done or skipped, and have had their `onSettled`. `index` counts from 0.
   * Calls never overlap or go back, and may leap. The last one that is due is made on every exit.
   */
  onCheckpoint?: ((item: T, index: number) => unknown) | undefined;
}

class TrackReader extends Reader {
  readonly #inner: Reader;
  readonly #ledger: Ledger;
  #onBalanced: (() => void) | undefined;

  constructor(events: ReaderEvents, source: unknown, callbacks: Callbacks, wanted: boolean) {
    super(events);
    this.#ledger = new Ledger(callbacks, {
      failed: (error) => events.failed(error),
      advanced: () => this.#advanced(),
    });
    const inner = this.innerEvents(() => this.pulling && this.#answer());
    this.#inner = openReader(source, { ...inner, dropped: (item) => this.#dropped(item) }, wanted);
    this.works = this.#inner.works;
  }

  override withdraw(): void {
    this.pulling = false;
    if (this.#inner.pulling) this.#inner.withdraw();
  }

  override discard(item: unknown): void {
    this.#inner.discard(item);
  }

  protected pull(): void {
    const inner = this.#inner;
    if (inner.idle && !this.#ledger.lagging) inner.read();
    if (this.exit === undefined) this.#answer();
  }

  protected async shut(exit: Exit, patient: boolean): NonNullable<Closing> {
    this.pulling = false;
    const failure = await this.closeInner(this.#inner, exit, patient);
    while (!this.#ledger.balanced) await new Promise<void>((resolve) => (this.#onBalanced = resolve));
    return failure;
  }

  #answer(): void {
    const inner = this.#inner;
    if (inner.holding) {
      const { trail } = inner;
      const item = inner.take();
      this.give(item, this.#ledger.enter(item, trail));
    } else if (inner.ended) {
      this.end(inner.failure);
    }
  }

  #advanced(): void {
    if (this.pulling) this.pull();
    else if (this.#ledger.balanced) this.#onBalanced?.();
  }

  /** The source has given it up, so it is settled though no stage ever had it. */
  #dropped(item: unknown): boolean {
    this.#ledger.enter(item, undefined).leave(this.exit ?? exitFor('the source dropped the item'));
    return this.events.dropped(item);
  }
}

/**
 * Gives the items of `source`, and says when each is finished: to acknowledge a message, or to save a checkpoint.
 * It follows an item through a pipeline and through `merge`. Under a bare `for await`, an item is done when the loop
 * asks for the next.
 *
 * Cancel safety: on any exit the source is closed, and each item still inside is settled as `unfinished`.
 */
export function track<T>(source: Source<T>, options: TrackOptions<T>): AsyncIterableIterator<T> {
  acceptSource('source', source);
  const given = options as TrackOptions<unknown> | undefined;
  const callbacks: Callbacks = {
    onSettled: checkCallback('onSettled', given?.onSettled),
    onCheckpoint: checkCallback('onCheckpoint', given?.onCheckpoint),
  };
  if (callbacks.onSettled === undefined && callbacks.onCheckpoint === undefined) {
    throw new TypeError(
      `options must be an object with onSettled or onCheckpoint, got ${show(options)} with neither`,
    );
  }
  return iteratorOver(TRACK, (events, wanted) => new TrackReader(events, source, callbacks, wanted), true);
}
