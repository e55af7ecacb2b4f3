// Connects the reported objects to a meter. All calls of `reportMetrics` with one meter share one publisher, because
// OpenTelemetry identifies a series by its attributes alone, whichever call it came from.
import type { BatchObservableResult, Meter, Observable } from '@opentelemetry/api';
import { type Instrument, INSTRUMENTS, STATUS } from './instruments.js';
import { SeriesTable } from './series-table.js';
import { StatsReader } from './stats-reader.js';
import type { StatsSource } from './stats-source.js';

/**
 * When a name is no longer reported, we keep its counters in case the name is used again. A program that makes up a new
 * name for each object would then leak, so we keep only this many. This is also the SDK's default cardinality limit.
 */
const MAX_UNUSED_TABLES = 2000;

/** The objects that are being reported with one name and one type. */
interface Group {
  readonly table: SeriesTable;
  readonly readers: Set<StatsReader>;
  /** The SDK discards all that a callback has observed if the callback then throws. So each group has its own. */
  readonly callback: (result: BatchObservableResult) => void;
}

class Publisher {
  readonly #meter: Meter;
  readonly #observables = new Map<Instrument, Observable>();
  readonly #groups = new Map<string, Group>();
  /** The tables of the groups whose last object has been removed, oldest first. */
  readonly #unusedTables = new Map<string, SeriesTable>();

  constructor(meter: Meter) {
    this.#meter = meter;
    for (const instrument of new Set([STATUS, ...Object.values(INSTRUMENTS)])) {
      const { name, kind, unit, description } = instrument;
      this.#observables.set(instrument, meter[`createObservable${kind}`](name, { unit, description }));
    }
  }

  /** Starts to publish an object. Returns the function that stops it, which must be called at most once. */
  add(source: StatsSource): () => void {
    const key = JSON.stringify([source.name, source.type]);
    const group = this.#groups.get(key) ?? this.#addGroup(key, source);
    const reader = new StatsReader(source, group.table);
    group.readers.add(reader);
    return () => {
      reader.close();
      group.readers.delete(reader);
      if (group.readers.size === 0) this.#removeGroup(key, group);
    };
  }

  #addGroup(key: string, { name, type }: StatsSource): Group {
    const group: Group = {
      table: this.#unusedTables.get(key) ?? new SeriesTable(name, type),
      readers: new Set(),
      callback: (result) => this.#observe(group, result),
    };
    this.#unusedTables.delete(key);
    this.#groups.set(key, group);
    this.#meter.addBatchObservableCallback(group.callback, [...this.#observables.values()]);
    return group;
  }

  #removeGroup(key: string, { table, callback }: Group): void {
    this.#meter.removeBatchObservableCallback(callback, [...this.#observables.values()]);
    this.#groups.delete(key);
    this.#unusedTables.set(key, table);
    if (this.#unusedTables.size > MAX_UNUSED_TABLES) {
      const [oldest] = this.#unusedTables.keys();
      this.#unusedTables.delete(oldest as string);
    }
  }

  #observe({ table, readers }: Group, result: BatchObservableResult): void {
    table.clearUpDownCounters();
    // An object may have been reported twice under the same name. Its values must still be added only once.
    const readerByObject = new Map([...readers].map((reader) => [reader.object, reader]));
    for (const reader of readerByObject.values()) reader.read();
    for (const { instrument, value, attributes } of table.finiteSeries()) {
      result.observe(this.#observables.get(instrument) as Observable, value, attributes);
    }
  }
}

const publishers = new WeakMap<Meter, Publisher>();

export function publisherFor(meter: Meter): Publisher {
  const publisher = publishers.get(meter) ?? new Publisher(meter);
  publishers.set(meter, publisher);
  return publisher;
}
