import { checkCallback, show } from '../../core/arguments.js';
import { warnOfMistakes } from '../../core/mistakes.js';
import { type Exit, exitFor, type ItemResult } from './lineage.js';
import { type Callbacks, CheckpointTracker, TRACK } from './checkpoint-tracker.js';
import { acceptSource, openReader, type Source } from '../sources/open.js';
import { type Closing, Reader, type ReaderEvents } from '../sources/reader.js';
import { iteratorOver } from '../sources/shared.js';

/**
 * The callbacks of {@link track}. Give at least one.
 *
 * Each callback may be async. If the callbacks fall behind, the source waits for them. If a callback throws,
 * the run fails. The run settles only after the last callback has returned.
 *
 * The source may be closed before the last callbacks run. So if they need a connection, open and close that
 * connection outside the source.
 */
export interface TrackOptions<T> {
  /**
   * Called once for each item that was read from the source, with what became of the item. Calls for
   * different items may overlap, and may come in a different order from the items.
   *
   * If the run settles while the source is still stuck in `next()`, an item that arrives later is reported
   * when it arrives.
   */
  onSettled?: ((item: T, result: ItemResult) => unknown) | undefined;
  /**
   * Called when this item and all earlier items are `done` or `skipped`, and their `onSettled` calls have
   * returned. `index` is the item's position in the source, counted from 0.
   *
   * Calls never overlap, and the index only rises, but it may rise by many items at once. The last checkpoint
   * that is due is reported even if the run stops early.
   *
   * To resume, save `index`, and start the next run with `skip(index + 1)`. That run reports checkpoints for
   * the items that it leaves out too, so ignore those up to the saved index.
   */
  onCheckpoint?: ((item: T, index: number) => unknown) | undefined;
}

class TrackReader extends Reader {
  readonly #inner: Reader;
  readonly #tracker: CheckpointTracker;
  #onIdle: (() => void) | undefined;

  constructor(events: ReaderEvents, source: unknown, callbacks: Callbacks, wanted: boolean) {
    super(events);
    this.#tracker = new CheckpointTracker(callbacks, {
      failed: (error) => events.failed(error),
      advanced: () => this.#advanced(),
    });
    const inner = this.innerEvents(() => this.isReadPending && this.#answer());
    this.#inner = openReader(source, { ...inner, dropped: (item) => this.#dropped(item) }, wanted);
    this.runsUserCode = this.#inner.runsUserCode;
  }

  override withdraw(): void {
    this.isReadPending = false;
    if (this.#inner.isReadPending) this.#inner.withdraw();
  }

  override discard(item: unknown): void {
    this.#inner.discard(item);
  }

  protected pull(): void {
    const inner = this.#inner;
    if (inner.idle && !this.#tracker.isLagging) inner.read();
    if (this.exit === undefined) this.#answer();
  }

  protected async shut(exit: Exit, patient: boolean): NonNullable<Closing> {
    this.isReadPending = false;
    const failure = await this.closeInner(this.#inner, exit, patient);
    while (!this.#tracker.isIdle) await new Promise<void>((resolve) => (this.#onIdle = resolve));
    return failure;
  }

  #answer(): void {
    const inner = this.#inner;
    if (inner.holding) {
      const { lineage } = inner;
      const item = inner.take();
      this.give(item, this.#tracker.enter(item, lineage));
    } else if (inner.ended) {
      this.end(inner.failure);
    }
  }

  #advanced(): void {
    if (this.isReadPending) this.pull();
    else if (this.#tracker.isIdle) this.#onIdle?.();
  }

  /**
   * The source itself has dropped an item. No stage ever had that item, but it still has to be reported as unfinished.
   */
  #dropped(item: unknown): boolean {
    this.#tracker.enter(item, undefined).markUnfinished(this.exit ?? exitFor('the source dropped the item'));
    return this.events.dropped(item);
  }
}

/**
 * Wraps a source, and tells you when the work on each item is finished, so that you can acknowledge a message
 * or save a checkpoint.
 *
 * An item is finished when everything that was made from it has been filtered out, skipped, or handled by the
 * pipeline's end. Tracking follows an item through `batch`, `flatMap`, `expand`, `route`, {@link merge} and
 * nested pipelines. `through`, {@link zip}, {@link latest} and {@link lines} refuse a tracked source. The
 * result can be read only once.
 *
 * - In `forEach` and `reduce`, an item is `done` when your function returns within its `timeout`, even after
 *   an abort. So a function that gives up must throw. A result that `retryOnResult` refuses on the last
 *   attempt also counts as `done`, so throw in that case too.
 * - `toArray` marks each item `done` as it arrives, although a later failure discards the array.
 * - In a `for await` loop, an item is `done` when the loop asks for the next item. If you wrap a tracked
 *   source in your own generator, that generator is such a loop, and later stages are not tracked.
 * - Several `for await` loops may share one tracked source. Each loop finishes its own items, and the last
 *   loop to end waits for the callbacks. A `break` in one loop ends them all.
 *
 * Cancel safety: stopping early closes the source, and each item that is still in flight is reported as
 * `unfinished`.
 *
 * @throws `TypeError` if `options` has neither `onSettled` nor `onCheckpoint`.
 *
 * @example
 * ```ts
 * import { pipeline, track } from 'millrace';
 *
 * const messages = track(['a', 'b'], {
 *   onSettled: (message, { status }) => console.log(message, status),
 * });
 * await pipeline(messages)
 *   .batch({ size: 10 })
 *   .forEach((batch) => console.log('saved', batch));
 * // → saved [ 'a', 'b' ]
 * // → a done
 * // → b done
 * ```
 */
export function track<T>(source: Source<T>, options: TrackOptions<T>): AsyncIterableIterator<T> {
  warnOfMistakes('track', options, 'onSettled onCheckpoint');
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
