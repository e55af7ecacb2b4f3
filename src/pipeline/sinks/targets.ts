// Recognises what `into` was given, and adapts channels and web streams. Node streams are in node-target.ts.
import { channelStateOf } from '../../channel/channel.js';
import type { Sender } from '../../channel/ends.js';
import { wrongType } from '../../core/arguments.js';
import { Context, internalSignal } from '../../core/run/context.js';
import { MillraceError } from '../../core/errors.js';
import { ignore } from '../../core/failure.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import { internalWaiter } from '../../core/wait/waiter.js';
import { abandonable } from '../../time/abandon.js';
import { NodeTarget, type NodeWritable } from './node-target.js';
import type { Target, TargetEvents } from './target.js';

/** The parts of a web `WritableStream` that {@link Pipeline.into} uses. */
export interface WebWritable<T> {
  /** Locks the stream and returns its writer. `into` releases the lock when the run is over. */
  getWriter(): {
    /** Settles when the stream closes or fails. If that happens during the run, the run fails. */
    readonly closed?: PromiseLike<unknown>;
    /** Writes one item. `into` waits for each write before it starts the next. */
    write(item: T): Promise<void>;
    /** Closes the stream after a successful run. */
    close(): Promise<void>;
    /** Aborts the stream after a failed run, with the run's error. */
    abort(reason?: unknown): Promise<void>;
    /** Unlocks the stream. */
    releaseLock(): void;
  };
}

export function openTarget(target: unknown, events: TargetEvents): Target {
  const candidate = target as Partial<Sender<unknown> & WebWritable<unknown> & NodeWritable> | undefined;
  if (typeof candidate?.trySend === 'function') return toSender(target as Sender<unknown>, events);
  if (typeof candidate?.getWriter === 'function') return toWebStream(target as WebWritable<unknown>, events);
  if (typeof candidate?.write === 'function' && typeof candidate.on === 'function') {
    return new NodeTarget(target as NodeWritable, events);
  }
  throw wrongType('target', 'a Channel or a web WritableStream or a Node Writable', target);
}

function toSender(sender: Sender<unknown>, events: TargetEvents): Target {
  const channel = channelStateOf(sender);
  const context = new Context();
  const died = (): void => events.died(channel?.sendError('send'));
  // The channel may close while no send is waiting, and the run must end then too.
  const closeWaiter =
    channel &&
    internalWaiter(channel, '', undefined, died, ignore).join((channel.closers ??= new WaitQueue()));
  if (channel?.closed) died();
  return {
    hasRoom: (pendingWrites) => pendingWrites === 0,
    write(item) {
      if (sender.trySend(item)) return events.written();
      sender.send(item, { signal: internalSignal(context) }).then(
        () => events.written(),
        (error: unknown) => events.refused(error),
      );
    },
    revoke: (reason) => Context.abort(context, reason),
    finish(failure, close) {
      closeWaiter?.discard();
      // A run can fail with `undefined`, but `close(undefined)` means a clean end, so that failure is wrapped.
      const failedWithUndefined = failure !== undefined && failure.error === undefined;
      if (close)
        sender.close(
          failedWithUndefined ? new MillraceError('the pipeline failed with undefined') : failure?.error,
        );
    },
  };
}

function toWebStream(stream: WebWritable<unknown>, events: TargetEvents): Target {
  const writer = stream.getWriter();
  let isWriting = false;
  writer.closed?.then(
    () => events.died(new MillraceError('the target of into has closed')),
    (error: unknown) => events.died(error),
  );
  return {
    hasRoom: (pendingWrites) => pendingWrites === 0,
    write(item) {
      isWriting = true;
      writer.write(item).then(
        () => {
          isWriting = false;
          events.written();
        },
        (error: unknown) => {
          isWriting = false;
          events.refused(error);
        },
      );
    },
    async finish(failure, close, limits) {
      try {
        if (!close) return;
        if (failure === undefined) return await abandonable('into', writer.close(), () => limits);
        const aborted = writer.abort(failure.error).catch(ignore);
        // A web stream finishes aborting only after its write in progress. That write may be the reason why the run
        // timed out, so we wait for the abort only if no write is in progress.
        if (!isWriting) await aborted;
      } finally {
        writer.releaseLock();
      }
    },
  };
}
