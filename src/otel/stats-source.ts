// Gives every kind of object that `reportMetrics` accepts the same interface.
import { refStateOf } from '../actor/ref.js';
import { wrongType } from '../core/arguments.js';
import { WATCH_INSTANCES, type WatchInstances } from '../core/instances.js';

export interface StatsSource {
  /** The name under which the user passed the object. */
  readonly name: string;
  /** The object's class, such as `TaskQueue`. */
  readonly type: string;
  readonly object: object;
  /** Set for a pipeline, and for the ref of an ActorMap's key. */
  readonly watchInstances: WatchInstances | undefined;
  stats(): object;
}

interface Reportable {
  readonly [WATCH_INSTANCES]?: WatchInstances;
  readonly state?: unknown;
  stats?(): object;
}

/** Throws a `TypeError` if `object` cannot be reported. */
export function statsSourceOf(name: string, object: object): StatsSource {
  const reportable = object as Reportable | undefined;
  const source = (type: string, stats: () => object): StatsSource => {
    return { name, type, object, stats, watchInstances: reportable?.[WATCH_INSTANCES] };
  };

  // A ref is checked first, because calling `stats` on a ref would send a message to the actor.
  const ref = refStateOf(object);
  if (ref !== undefined) {
    const control = ref.control();
    return source('ActorRef', () => {
      const stats = control.stats();
      return ref.crash() === undefined ? stats : { ...stats, state: 'failed' };
    });
  }

  const type = Object.prototype.toString.call(object).slice('[object '.length, -1);
  if (typeof reportable?.stats === 'function') return source(type, reportable.stats.bind(object));
  if (type === 'CircuitBreaker') return source(type, () => ({ state: reportable?.state }));
  throw wrongType(`objects.${name}`, "an actor's ref, a CircuitBreaker or an object with stats()", object);
}
