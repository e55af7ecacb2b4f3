// Helpers for the stages that read a source or an iterable: the source stage, `flatMap` and `through`.
import { soon } from '../../core/schedule/time-slice.js';
import { isCancellation, ignore } from '../../core/failure.js';
import type { Stage } from '../engine/stage.js';
import { type Exit, exitFor } from '../tracking/lineage.js';
import { openReader } from './open.js';
import type { Reader, ReaderEvents } from './reader.js';

/**
 * Connects a reader's events to a stage. When an item arrives, `arrived` is called in a stack where the user's code may
 * run, unless the stage has been halted by then. The stage then takes a step.
 */
export function eventsFor(stage: Stage, reader: () => Reader, arrived: () => void): ReaderEvents {
  const { run } = stage;
  const goOn = (): void => {
    if (!stage.over) arrived();
    stage.wake();
  };
  return {
    arrived: () => (reader().arrivesFromPromise ? goOn() : soon(run, '', () => run.enter(goOn))),
    dropped: (item) => {
      stage.reportDrop(item);
      return true;
    },
    failed: (error) => run.enter(() => run.failTracking(error)),
    undelivered: (error) => run.enter(() => run.failures.undelivered(error)),
    // Only the run's source stays open until the end. The iterables of calls would pile up over a long run.
    halfOpen: (close) => stage.index === 0 && run.closeAtEnd(close),
  };
}

/**
 * Closes an iterable that will never be read. If the close fails, the error goes to `onError` and does not fail the
 * run.
 */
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
 * Closes `reader`, and keeps the stage busy until the close is complete. Set `isCallResult` for an iterable that a call
 * returned. Such an iterable is the user's function still running, so we wait for it however long it takes, and an
 * error that only repeats the abort of its signal is no failure.
 */
export function closeFor(
  stage: Stage,
  reader: Reader,
  exit?: Exit,
  isCallResult = false,
  then?: () => void,
): void {
  stage.busy++;
  if (exit !== undefined && exit === stage.exit && reader.failure !== undefined)
    reader.undelivered(reader.failure);
  const closing = reader.close(exit, isCallResult);
  const closed = (): void => {
    then?.();
    stage.busy--;
  };
  if (closing === undefined) return closed();
  void closing.then((failure) => {
    if (
      failure !== undefined &&
      !(isCallResult && exit !== undefined && isCancellation(failure.error, exit.reason))
    )
      stage.run.failures.recordCleanupError(failure.error);
    closed();
    stage.wake();
  });
}
