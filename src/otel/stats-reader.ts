// Reads one object into the table of its series. If the object has instances, such as a pipeline's runs, the counts come
// from those instances, because the object's own `stats()` describes only the latest instance.
import type { Instance } from '../core/instances.js';
import { STATUS } from './instruments.js';
import { type Measurement, measure } from './measurements.js';
import type { SeriesTable } from './series-table.js';
import type { StatsSource } from './stats-source.js';

export class StatsReader {
  readonly #source: StatsSource;
  readonly #table: SeriesTable;
  /** The instances that have started and have not ended. */
  readonly #instances = new Set<Instance>();
  readonly #stopWatching: (() => void) | undefined;

  constructor(source: StatsSource, table: SeriesTable) {
    this.#source = source;
    this.#table = table;
    this.#stopWatching = source.watchInstances?.((instance, hasEnded) => {
      if (hasEnded) this.#instanceEnded(instance);
      else this.#instances.add(instance);
    });
  }

  get object(): object {
    return this.#source.object;
  }

  /** Adds the object's new counts and its current values to the table. Throws if the object's `stats()` throws. */
  read(): void {
    const { type, object, watchInstances } = this.#source;
    const latest = measure(type, this.#source.stats());
    if (watchInstances === undefined) this.#table.addCounts(object, latest, true);
    if (this.#instances.size === 0) return this.#table.addCurrentValues(latest);

    const ofInstances = [...this.#instances].flatMap((instance) => this.#count(instance));
    this.#table.addCurrentValues(ofInstances.filter(isSummedOverInstances));
    this.#table.addCurrentValues(latest.filter((measurement) => !isSummedOverInstances(measurement)));
  }

  /**
   * When a supervisor restarts, its new child is reported under the old child's name, and should continue the counters.
   * So we read an actor once more. Any other `stats()` may be the user's own, which only a collection may call.
   */
  close(): void {
    this.#stopWatching?.();
    if (this.#source.type === 'ActorRef') this.read();
  }

  #instanceEnded(instance: Instance): void {
    this.#instances.delete(instance);
    this.#count(instance);
  }

  /** Adds the instance's new counts to the table, and returns all of its measurements. */
  #count(instance: Instance): Measurement[] {
    const measurements = measure(this.#source.type, instance.stats());
    this.#table.addCounts(instance, measurements, false);
    return measurements;
  }
}

/** An object has one state and one value for each gauge, however many instances it has. */
function isSummedOverInstances({ instrument }: Measurement): boolean {
  return instrument.kind === 'UpDownCounter' && instrument !== STATUS;
}
