/// <reference lib="esnext.disposable" preserve="true" />
import '../core/platform/dispose-symbols.js';
import type { Attributes, BatchObservableResult, Meter, Observable } from '@opentelemetry/api';
import { refStateOf } from '../actor/ref.js';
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
    const ref = refStateOf(value);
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
 * Publishes the statistics of millrace objects as OpenTelemetry metrics.
 *
 * The objects are read only when the SDK collects metrics. If one object's `stats()` throws, the SDK receives
 * that error, and the other objects are still published.
 *
 * Every series has the attributes `millrace.name`, which is the object's key in `objects`, and
 * `millrace.type`, such as `TaskQueue`. The series of a pipeline's stage also has `millrace.stage.name`. An
 * object reports the instruments for which its `stats()` has a field:
 *
 * | Instrument, after `millrace.` | Field of `stats()` | Kind |
 * | --- | --- | --- |
 * | `caller.waiting` | `waiting` | up-down counter |
 * | `caller.refused` | `refused` | counter |
 * | `sender.waiting` | `senders` | up-down counter |
 * | `receiver.waiting` | `receivers` | up-down counter |
 * | `task.running` | `running` | up-down counter |
 * | `task.queued` | `queued` | up-down counter |
 * | `task.limit` | `concurrency` | up-down counter |
 * | `queue.limit` | `capacity` | up-down counter |
 * | `item.held` | a stage's `held` | up-down counter |
 * | `item.buffered` | a channel's `size` | up-down counter |
 * | `actor.count` | `actors` | up-down counter |
 * | `key.count` | `keys` | up-down counter |
 * | `subscriber.count` | `subscribers` | up-down counter |
 * | `resource.count` | a pool's `size` | up-down counter |
 * | `resource.idle` | `idle` | up-down counter |
 * | `resource.leased` | `leased` | up-down counter |
 * | `permit.limit` | `permits` | up-down counter |
 * | `permit.usage` | a semaphore's `held`, or a mutex's `locked` | up-down counter |
 * | `permit.available` | a semaphore's `available` | up-down counter |
 * | `reader.count` | `readers` | up-down counter |
 * | `writer.count` | `writing` | up-down counter |
 * | `status` | the object's state | up-down counter |
 * | `task.handled` | `handled` | counter |
 * | `task.failed` | `failed` | counter |
 * | `actor.restarts` | `restarts` | counter |
 * | `item.dropped` | `dropped` | counter |
 * | `item.received` | `received` | counter |
 * | `item.emitted` | `emitted` | counter |
 * | `stage.busy.time` | `busyTime`, in seconds | counter |
 * | `stage.blocked.time` | `blockedTime`, in seconds | counter |
 * | `rate.limit` | `limit` | gauge |
 * | `rate.available` | a rate limiter's `available` | gauge |
 * | `rate.pause.remaining` | `pausedFor`, in seconds | gauge |
 * | `pipeline.elapsed` | `elapsed`, in seconds | gauge |
 *
 * - `status` has the attribute `millrace.state`. Its value is 1 for the current state, and 0 for each state
 *   that an earlier collection saw. An actor's ref has the state `failed` if the actor gave up after a crash,
 *   and `stopped` after an ordinary stop.
 * - A limit of `Infinity` has no series.
 * - A pipeline's counters describe its latest run, so they start from zero with each run. The counters of a
 *   child actor also start from zero when its parent restarts and builds a new child.
 * - The counters of an {@link ActorMap} are summed over every key that it has ever had.
 *
 * With cumulative temporality, which Prometheus uses, the SDK keeps exporting the last value of a series that
 * is not observed any more. To have an object shown as stopped, let one collection see it stopped before you
 * dispose of the reporting.
 *
 * @param meter - The meter that creates the instruments, from a provider's `getMeter`.
 * @param objects - The objects to report, by name. Each is an object with `stats()`, an actor's ref, or a
 * {@link CircuitBreaker}.
 * @returns A handle that stops the reporting when it is disposed. Until then, the objects are kept in memory.
 * @throws A `TypeError` if `meter` is not a meter, or if one of the objects cannot be reported.
 *
 * @example
 * ```ts
 * import { PrometheusExporter } from '@opentelemetry/exporter-prometheus';
 * import { MeterProvider } from '@opentelemetry/sdk-metrics';
 * import { Channel } from 'millrace';
 * import { reportMetrics } from 'millrace/otel';
 *
 * const exporter = new PrometheusExporter({ preventServerStart: true });
 * const meter = new MeterProvider({ readers: [exporter] }).getMeter('shop');
 * const orders = new Channel<string>({ capacity: 8 });
 *
 * using reporting = reportMetrics(meter, { orders });
 * await orders.send('tea');
 *
 * const { resourceMetrics } = await exporter.collect();
 * const { metrics } = resourceMetrics.scopeMetrics[0]!;
 * const buffered = metrics.find(({ descriptor }) => descriptor.name === 'millrace.item.buffered');
 * console.log(buffered?.dataPoints[0]?.value); // → 1
 * ```
 */
export function reportMetrics(meter: Meter, objects: Readonly<Record<string, object>>): Disposable {
  if (typeof (meter as Partial<Meter> | undefined)?.addBatchObservableCallback !== 'function') {
    throw wrongType('meter', 'an OpenTelemetry Meter, from getMeter', meter);
  }
  if (
    !isObject(objects) ||
    Object.prototype.toString.call(objects) !== '[object Object]' ||
    refStateOf(objects)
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
