/// <reference lib="esnext.disposable" preserve="true" />
import '../core/platform/dispose-symbols.js';
import type { Meter } from '@opentelemetry/api';
import { refStateOf } from '../actor/ref.js';
import { wrongType } from '../core/arguments.js';
import { isObject } from '../core/thenable.js';
import { publisherFor } from './publisher.js';
import { statsSourceOf } from './stats-source.js';

/**
 * Publishes the statistics of millrace objects as OpenTelemetry metrics.
 *
 * An object's `stats()` is called only when the SDK collects metrics. If it throws, the SDK receives that error,
 * and the objects with other names are still published.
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
 * - A limit of `Infinity` is not observed.
 * - A pipeline's counters are summed over its runs. Of the runs before this call, only the latest counts.
 *   Its up-down counters are summed over the runs in progress, and `pipeline.elapsed` describes the latest
 *   run. A run is kept in memory while it is in progress, so call `return` on an iterator that you abandon.
 * - The counters of an {@link ActorMap} are summed over every key that it has ever had. The counters of one
 *   key's ref are summed over that key's successive actors.
 * - Objects of one type that are reported to one meter under one name share their series. So if an object
 *   takes the place of another, the counters keep growing. What the old object counted after the last collection
 *   is lost, unless the object is an actor's ref. A meter remembers the counters of up to 2,000 names that are no
 *   longer reported, and an older name starts again from zero.
 * - If a count falls in a `stats()` of your own, it is taken to have started again from zero. The counter that
 *   is published keeps growing.
 *
 * With cumulative temporality, which Prometheus uses, the SDK keeps exporting the last value of a series that
 * is not observed any more. To export an object's final state and counts, let one collection see the object
 * stopped before you dispose of the reporting.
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
  // Every object is checked before any is published, so that a bad argument leaves nothing behind.
  const sources = Object.entries(objects).map(([name, object]) => statsSourceOf(name, object));
  const publisher = publisherFor(meter);
  const removers = sources.map((source) => publisher.add(source));
  return {
    [Symbol.dispose]() {
      for (const remove of removers.splice(0)) remove();
    },
  };
}
