// The values of all the series that have one `millrace.name` and one `millrace.type`. Several objects may contribute to
// these series, at the same time or one after another.
//
// Invariants:
// - A counter never falls, and each count that an object has made is added to it once.
// - A series is never removed. The SDK keeps exporting the last value of a series that is no longer observed, so an
//   earlier state, or a stage that only an earlier run had, must be observed as 0.
// - The table keeps none of the objects in memory.
import type { Attributes } from '@opentelemetry/api';
import type { Instrument } from './instruments.js';
import type { Measurement } from './measurements.js';

export interface Series {
  readonly instrument: Instrument;
  readonly attributes: Attributes;
  value: number;
}

export class SeriesTable {
  readonly #attributes: Attributes;
  readonly #series = new Map<string, Series>();
  /** For each object, how much of each of its counts has already been added to a counter. */
  readonly #counted = new WeakMap<object, Map<Series, number>>();

  constructor(name: string, type: string) {
    this.#attributes = { 'millrace.name': name, 'millrace.type': type };
  }

  /** A limit of `Infinity` is left out. The SDK subtracts each value from the next, which would give `NaN` for ever. */
  finiteSeries(): Series[] {
    return [...this.#series.values()].filter(({ value }) => Number.isFinite(value));
  }

  /** Starts a collection. Each up-down counter is then summed again by `addCurrentValues`. */
  clearUpDownCounters(): void {
    for (const series of this.#series.values())
      if (series.instrument.kind === 'UpDownCounter') series.value = 0;
  }

  /** Adds to the up-down counters, and sets the gauges. A counter is only created, so that it is exported from 0. */
  addCurrentValues(measurements: readonly Measurement[]): void {
    for (const measurement of measurements) {
      const series = this.#seriesOf(measurement);
      if (series.instrument.kind === 'UpDownCounter') series.value += measurement.value;
      else if (series.instrument.kind === 'Gauge') series.value = measurement.value;
    }
  }

  /**
   * Adds to the counters whatever `object` has counted since it was last measured.
   *
   * A count may be lower than it was before. If `mayReset` is set, the count is taken to have started again from zero.
   * Otherwise the fall is ignored. For example, a stage's `received` falls when the stage drops an item that it had
   * read but not yet started on.
   */
  addCounts(object: object, measurements: readonly Measurement[], mayReset: boolean): void {
    const counted = this.#counted.get(object) ?? new Map<Series, number>();
    this.#counted.set(object, counted);
    for (const measurement of measurements) {
      const { instrument, value } = measurement;
      if (instrument.kind !== 'Counter' || !Number.isFinite(value) || value < 0) continue;
      const series = this.#seriesOf(measurement);
      const before = counted.get(series) ?? 0;
      if (value < before && !mayReset) continue;
      series.value += value < before ? value : value - before;
      counted.set(series, value);
    }
  }

  #seriesOf({ instrument, attributes }: Measurement): Series {
    const key = instrument.name + JSON.stringify(attributes);
    let series = this.#series.get(key);
    if (series === undefined) {
      series = { instrument, attributes: { ...this.#attributes, ...attributes }, value: 0 };
      this.#series.set(key, series);
    }
    return series;
  }
}
