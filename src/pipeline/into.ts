import type { Sender } from '../channel/ends.js';
import { wrongType } from '../core/arguments.js';
import { ownSignal, type TaskContext } from '../core/context.js';
import { MillraceError } from '../core/errors.js';
import { type Failure, ignore } from '../core/failure.js';
import { now } from '../core/now.js';
import type { WaitOptions } from '../core/options.js';
import { abandonable, abortable } from '../time/abandon.js';
import type { CallPlan } from './call-stage.js';
import { SinkStage } from './sink-stage.js';
import type { Slot } from './slots.js';
import type { Place } from './stage.js';

/** A `WritableStream`, by the parts that `into` uses. */
export interface WebWritable<T> {
  getWriter(): {
    write(item: T): Promise<void>;
    close(): Promise<void>;
    abort(reason?: unknown): Promise<void>;
    releaseLock(): void;
  };
}

interface Outlet<T> {
  /** A rejection means that the target does not have the item. */
  readonly write: (item: T, context: TaskContext) => unknown;
  /** Lets go of the target, and rethrows the run's failure. */
  finish(failure: Failure | undefined): Promise<void> | void;
}

export class IntoStage extends SinkStage {
  constructor(place: Place, plan: CallPlan) {
    super(place, plan);
    // Waiting for room in the target is not work, or a stalled reader would keep a pause from being confirmed.
    this.gate = undefined;
  }

  override threw(slot: Slot, error: unknown): void {
    this.drop(slot.item);
    super.threw(slot, error);
  }
}

export function openTarget<T>(
  target: Sender<T> | WebWritable<T>,
  close: boolean,
  limits: WaitOptions,
): Outlet<T> {
  const candidate = target as Partial<Sender<T> & WebWritable<T>> | undefined;
  if (typeof candidate?.trySend === 'function') return toSender(target as Sender<T>, close);
  if (typeof candidate?.getWriter === 'function') return toWebStream(target as WebWritable<T>, close, limits);
  throw wrongType(
    'target',
    'a Channel or a web WritableStream (for a Node stream, see Writable.toWeb)',
    target,
  );
}

function toSender<T>(sender: Sender<T>, close: boolean): Outlet<T> {
  return {
    write: (item, context) => sender.trySend(item) || sender.send(item, { signal: ownSignal(context) }),
    finish(failure) {
      // `close(undefined)` would pass for a clean end.
      const unnamed = failure !== undefined && failure.error === undefined;
      if (close)
        sender.close(unnamed ? new MillraceError('the pipeline failed with undefined') : failure?.error);
      if (failure !== undefined) throw failure.error;
    },
  };
}

function toWebStream<T>(stream: WebWritable<T>, close: boolean, limits: WaitOptions): Outlet<T> {
  const writer = stream.getWriter();
  let abandonedWrite = false;
  const deadline = now() + (limits.timeout ?? Infinity);
  const closeInTime = (): Promise<void> =>
    abandonable('into', writer.close(), () => ({
      signal: limits.signal,
      timeout: Math.max(0, deadline - now()),
    }));
  return {
    write: (item, context) =>
      abortable(writer.write(item), ownSignal(context)).catch((error: unknown) => {
        // A write cannot be taken back, so after an abort the item still counts as the stream's.
        if (!ownSignal(context).aborted) throw error;
        abandonedWrite = true;
      }),
    async finish(failure) {
      try {
        if (failure === undefined) return close ? await closeInTime() : undefined;
        const aborted = close ? writer.abort(failure.error).catch(ignore) : undefined;
        // A stream finishes aborting only after its write in progress, which may be what hangs.
        if (!abandonedWrite) await aborted;
        throw failure.error;
      } finally {
        writer.releaseLock();
      }
    },
  };
}
