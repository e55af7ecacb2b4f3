// How a stage owns a reader: the source stage, flatMap and through.
import { soon } from '../../core/schedule/time-slice.js';
import { isCancellation, ignore } from '../../core/failure.js';
import type { Stage } from '../engine/stage.js';
import { type Exit, exitFor } from '../tracking/lineage.js';
import { openReader } from './open.js';
import type { Reader, ReaderEvents } from './reader.js';

/** `arrived` runs in a stack of the run's own, unless the stage is halted by then, and the stage then takes a step. */
export function eventsFor(stage: Stage, reader: () => Reader, arrived: () => void): ReaderEvents {
  const { run } = stage;
  const goOn = (): void => {
    if (!stage.over) arrived();
    stage.wake();
  };
  return {
    arrived: () => (reader().inOwnStack ? goOn() : soon(run, '', () => run.enter(goOn))),
    dropped: (item) => (stage.reportDrop(item), true),
    failed: (error) => run.enter(() => run.failTracking(error)),
    undelivered: (error) => run.enter(() => run.failures.undelivered(error)),
    // A call's iterables would pile up over a long run.
    halfOpen: (close) => stage.index === 0 && run.closeAtEnd(close),
  };
}

/** Closes an iterable that will never be read. Its failure is no longer the run's. */
export function closeUnread(stage: Stage, source: unknown): void {
  const reader: Reader = openReader(
    source,
    eventsFor(stage, () => reader, ignore),
    false,
  );
  const closing = reader.close(exitFor(`the stage "${stage.name}" discarded a result`));
  if (closing === undefined) return;
  stage.busy++;
  void closing.then((failure) => {
    if (failure !== undefined) stage.run.failures.suppress(failure.error);
    stage.busy--;
    stage.wake();
  });
}

/**
 * Closes `reader`, and keeps the stage busy until that is done. `running` is for an iterable that a call returned:
 * that is the user's function still running, so it is waited for, and may pass on the abort of its signal.
 */
export function closeFor(
  stage: Stage,
  reader: Reader,
  exit?: Exit,
  running = false,
  then?: () => void,
): void {
  stage.busy++;
  if (exit !== undefined && exit === stage.exit && reader.failure !== undefined)
    reader.undelivered(reader.failure);
  const closing = reader.close(exit, running);
  const closed = (): void => {
    then?.();
    stage.busy--;
  };
  if (closing === undefined) return closed();
  void closing.then((failure) => {
    if (
      failure !== undefined &&
      !(running && exit !== undefined && isCancellation(failure.error, exit.reason))
    )
      stage.run.failures.recordCleanupError(failure.error);
    closed();
    stage.wake();
  });
}
