// How `millrace/otel` finds counts that an object's `stats()` forgets.
//
// Some objects do their work through a series of *instances*: a pipeline through its runs, and a key of an ActorMap
// through its successive actors. Their `stats()` describes only the latest instance. An instance may start and end
// between two collections of metrics, so a counter can be right only if it is told of every instance.

/**
 * The key of an object's `WatchInstances` function. The symbol is global, so that it works across copies of millrace.
 */
export const WATCH_INSTANCES: unique symbol = Symbol.for('millrace.watchInstances');

export interface Instance {
  stats(): object;
}

/**
 * Called when an instance starts, and when it ends. If the counts of an instance change after its end, the watcher is
 * called again. A watcher must not throw.
 */
export type InstanceWatcher = (instance: Instance, hasEnded: boolean) => void;

/** Adds a watcher, and tells it at once of the latest instance. Returns the function that removes the watcher. */
export type WatchInstances = (watcher: InstanceWatcher) => () => void;
