/// <reference lib="esnext.disposable" preserve="true" />
import '../core/dispose-symbols.js';
import type { Attributes, BatchObservableResult, Meter, Observable } from '@opentelemetry/api';
import { innerRef } from '../actor/ref.js';
import { wrongType } from '../core/arguments.js';
import { isObject } from '../core/thenable.js';
import { type Instrument, INSTRUMENTS, STATUS } from './instruments.js';

type Stats = Record<string, unknown>;
type Observe = (instrument: Instrument, value: number, attributes: Attributes) => void;

/** One object, under the name that it was given. */
class Subject {
  readonly #type: string;
  readonly #attributes: Attributes;
  readonly #read: () => Stats;
  /** An exporter goes on showing a series that is no longer observed, so each is set to 0 when it is left. */
  readonly #states = new Set<string>();

  constructor(name: string, value: unknown) {
    const ref = innerRef(value);
    const control = ref?.control();
    const source = value as { stats?(): Stats; state?: unknown } | undefined;
    this.#type = control ? 'ActorRef' : Object.prototype.toString.call(value).slice('[object '.length, -1);
    this.#attributes = { 'millrace.name': name, 'millrace.type': this.#type };
    if (ref && control) {
      this.#read = () => {
        const stats = control.stats();
        return { ...stats, state: ref.crash() === undefined ? stats.state : 'failed' };
      };
    } else if (typeof source?.stats === 'function') this.#read = source.stats.bind(source);
    else if (this.#type === 'CircuitBreaker') this.#read = () => ({ state: source?.state });
    else
      throw wrongType(`objects.${name}`, "an actor's ref, a CircuitBreaker or an object with stats()", value);
  }

  report(observe: Observe): void {
    const stats = this.#read();
    this.#reportNumbers(stats, this.#attributes, observe);
    for (const stage of Array.isArray(stats['stages']) ? (stats['stages'] as Stats[]) : []) {
      this.#reportNumbers(
        stage,
        { ...this.#attributes, 'millrace.stage.name': stage['name'] as string },
        observe,
      );
    }
    const current = stateIn(stats);
    if (current !== undefined) this.#states.add(current);
    for (const state of this.#states)
      observe(STATUS, Number(state === current), { ...this.#attributes, 'millrace.state': state });
  }

  #reportNumbers(stats: Stats, attributes: Attributes, observe: Observe): void {
    for (const [field, given] of Object.entries(stats)) {
      const instrument = INSTRUMENTS[`${this.#type}.${field}`] ?? INSTRUMENTS[field];
      const value = typeof given === 'boolean' ? Number(given) : given;
      // A limit of Infinity is no limit.
      if (instrument === undefined || typeof value !== 'number' || !Number.isFinite(value)) continue;
      observe(instrument, instrument.unit === 's' ? value / 1000 : value, attributes);
    }
  }
}

function stateIn({ state, closed, isSet }: Stats): string | undefined {
  if (typeof closed === 'boolean') return closed ? 'closed' : 'open';
  if (typeof isSet === 'boolean') return isSet ? 'set' : 'unset';
  return typeof state === 'string' ? state : undefined;
}

/**
 * Publishes the `stats()` of each object as instruments of `meter`, until the result is disposed. An object's key in
 * `objects` is its `millrace.name` attribute. It reads them only when metrics are collected.
 * An actor's ref and a `CircuitBreaker` can be given too.
 */
export function reportMetrics(meter: Meter, objects: Readonly<Record<string, object>>): Disposable {
  if (typeof (meter as Partial<Meter> | undefined)?.addBatchObservableCallback !== 'function') {
    throw wrongType('meter', 'an OpenTelemetry Meter, from getMeter', meter);
  }
  if (
    !isObject(objects) ||
    Object.prototype.toString.call(objects) !== '[object Object]' ||
    innerRef(objects)
  ) {
    throw wrongType('objects', 'an object that names each, such as { jobs }', objects);
  }
  const subjects = Object.entries(objects).map(([name, value]) => new Subject(name, value));
  const observables = new Map<Instrument, Observable>();
  for (const instrument of new Set([STATUS, ...Object.values(INSTRUMENTS)])) {
    const { name, type, unit, description } = instrument;
    observables.set(instrument, meter[`createObservable${type}`](name, { unit, description }));
  }

  // One for each object, since the SDK discards all that a callback has observed if it then throws.
  const collectors = subjects.map((subject) => (result: BatchObservableResult): void => {
    subject.report((instrument, value, attributes) =>
      result.observe(observables.get(instrument) as Observable, value, attributes),
    );
  });
  const all = [...observables.values()];
  for (const collect of collectors) meter.addBatchObservableCallback(collect, all);
  return {
    [Symbol.dispose]() {
      for (const collect of collectors.splice(0)) meter.removeBatchObservableCallback(collect, all);
    },
  };
}
