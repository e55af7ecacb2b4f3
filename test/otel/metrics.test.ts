import { once } from 'node:events';
import { createServer } from 'node:http';
import { PrometheusExporter } from '@opentelemetry/exporter-prometheus';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import * as millrace from 'millrace';
import { reportMetrics } from 'millrace/otel';
import { expect, it, onTestFinished, vi } from 'vitest';
import { INSTRUMENTS, STATUS } from '../../src/otel/instruments.js';
import { flush, gate, range, throws, track } from '../support/async.js';

const { actor, ActorMap, Channel, CircuitBreaker, controlOf, pipeline, RateLimiter, supervise, TaskQueue } =
  millrace;

/** Creates a meter with a Prometheus endpoint. `scrape` returns each series under its name and its labels' values. */
async function setUp() {
  const exporter = new PrometheusExporter({
    preventServerStart: true,
    withoutScopeInfo: true,
    withoutTargetInfo: true,
  });
  const provider = new MeterProvider({ readers: [exporter] });
  const server = createServer((request, response) => exporter.getMetricsRequestHandler(request, response));
  onTestFinished(() => (server.close().closeAllConnections(), provider.shutdown()));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const text = async () => (await fetch(`http://127.0.0.1:${(server.address() as any).port}`)).text();
  const scrape = async () =>
    Object.fromEntries(
      Array.from((await text()).matchAll(/^millrace_(\w+)\{(.*)\} (.*)$/gm), ([, name, labels, value]) => [
        [name, ...Array.from(labels!.matchAll(/"(.*?)"/g), ([, label]) => label)].join(' '),
        Number(value),
      ]),
    );
  return { meter: provider.getMeter('test'), text, scrape };
}

it('publishes queues, actors and the stages of a pipeline', async () => {
  const { meter, scrape, text } = await setUp();
  const jobs = new TaskQueue({ concurrency: 2, capacity: Infinity });
  const orders = supervise(() => ({ crash: throws('why'), stats: () => 'its own' }));
  const run = pipeline(range(3)).filter((n) => n > 0, { name: 'positive' });
  const api = new RateLimiter({ limit: 5, interval: 1000 });
  using _ = reportMetrics(meter, { jobs, orders, run, api });
  for (const _ of range(3)) track(jobs.run(() => gate().promise));
  api.pauseFor(600_000);
  await Promise.allSettled([orders.crash(), run.toArray()]);

  const series = await scrape();
  expect(series).toMatchObject({
    'task_running jobs TaskQueue': 2,
    'caller_waiting jobs TaskQueue': 1,
    'task_limit jobs TaskQueue': 2,
    'status jobs TaskQueue running': 1,
    'task_failed_total orders ActorRef': 1,
    'actor_restarts_total orders ActorRef': 1,
    'item_received_total run Pipeline positive': 3,
    'item_emitted_total run Pipeline positive': 2,
    'rate_pause_remaining api RateLimiter': expect.closeTo(600, -2),
  });
  expect(series).not.toHaveProperty(['queue_limit jobs TaskQueue']);
  expect(await text()).toContain('# TYPE millrace_task_failed_total counter');
});

it('publishes a Watch and a Debouncer', async () => {
  const { meter, scrape } = await setUp();
  const online = new millrace.Watch(0);
  await using saves = new millrace.Debouncer({ delay: Infinity });
  using _ = reportMetrics(meter, { online, saves });
  online.subscribe(() => {});
  for (const _ of range(2)) track(saves.run('key', () => {}));

  expect(await scrape()).toMatchObject({
    'subscriber_count online Watch': 1,
    'status online Watch open': 1,
    'task_queued saves Debouncer': 1,
    'caller_waiting saves Debouncer': 2,
    'status saves Debouncer running': 1,
  });
});

it('sets a state to 0 after the object has left that state', async () => {
  const { meter, scrape } = await setUp();
  const [breaker, lines, worker] = [new CircuitBreaker({ threshold: 1 }), new Channel(), actor({})];
  reportMetrics(meter, { breaker, lines });
  reportMetrics(meter, { worker });
  await scrape();
  lines.close();
  await Promise.allSettled([breaker.run(throws('why')), controlOf(worker).stop()]);
  expect(
    Object.entries(await scrape())
      .filter(([name]) => name.startsWith('status'))
      .sort(([a], [b]) => a.localeCompare(b)),
  ).toEqual([
    ['status breaker CircuitBreaker closed', 0],
    ['status breaker CircuitBreaker open', 1],
    ['status lines Channel closed', 1],
    ['status lines Channel open', 0],
    ['status worker ActorRef running', 0],
    ['status worker ActorRef stopped', 1],
  ]);
});

it('counts the failures of an ActorMap, and shows a supervisor that gave up as failed', async () => {
  const { meter, scrape } = await setUp();
  const carts = new ActorMap(() => supervise(() => ({ crash: throws('why') })));
  const link = supervise(() => ({ crash: throws('why') }), { maxRestarts: 0 });
  reportMetrics(meter, { carts, link });
  await Promise.allSettled([carts.get(0).crash(), carts.get(1).crash(), link.crash()]);
  await carts.stop();
  expect(await scrape()).toMatchObject({
    'task_handled_total carts ActorMap': 2,
    'task_failed_total carts ActorMap': 2,
    'actor_restarts_total carts ActorMap': 2,
    'status link ActorRef failed': 1,
  });
});

it("publishes the other objects when one object's stats() throws", async () => {
  const { meter, scrape } = await setUp();
  reportMetrics(meter, { broken: { stats: throws(new Error('why')) }, jobs: new TaskQueue() });
  expect(await scrape()).toMatchObject({ 'task_running jobs TaskQueue': 0 });
});

it('adds no series for the keys of an ActorMap', async () => {
  const { meter, scrape } = await setUp();
  const carts = new ActorMap(() => ({ ping() {} }));
  reportMetrics(meter, { carts });
  const before = Object.keys(await scrape());
  await Promise.all(range(50).map((key) => carts.get(key).ping()));
  const after = await scrape();
  expect([Object.keys(after), after['actor_count carts ActorMap']]).toEqual([before, 50]);
});

it('reads an object once for each collection, and not after the reporting is disposed', async () => {
  const { meter, scrape } = await setUp();
  const jobs = new TaskQueue();
  const stats = vi.spyOn(jobs, 'stats');
  const reporting = reportMetrics(meter, { jobs });
  await flush();
  expect(stats).not.toHaveBeenCalled();
  await scrape();
  expect(stats).toHaveBeenCalledOnce();
  reporting[Symbol.dispose]();
  reporting[Symbol.dispose]();
  await scrape();
  expect(stats).toHaveBeenCalledOnce();
});

it('has an instrument for every number in the stats of every class', () => {
  const makers = { Semaphore: [1], RateLimiter: [{ limit: 1, interval: 1 }] };
  const missing = Object.entries(millrace).flatMap(([type, Class]: [string, any]) => {
    if (typeof Class.prototype?.stats !== 'function') return [];
    const takesFunction = ['ActiveObject', 'ActorMap', 'AsyncLazy', 'Batcher', 'Pool'].includes(type);
    const stats = new Class(...(takesFunction ? [() => ({})] : (makers[type] ?? []))).stats();
    const fields = Object.keys(stats).filter((field) => typeof stats[field] === 'number');
    return fields.filter((field) => !(`${type}.${field}` in INSTRUMENTS || field in INSTRUMENTS));
  });
  expect(missing).toEqual([]);
});

it('publishes none of the objects if one of them cannot be reported', async () => {
  const { meter, scrape } = await setUp();
  expect(() => reportMetrics(meter, { jobs: new TaskQueue(), other: {} })).toThrow(TypeError);
  expect(await scrape()).toEqual({});
});

it("follows OpenTelemetry's conventions for the names and units of instruments", () => {
  for (const { name, unit } of [STATUS, ...Object.values(INSTRUMENTS)]) {
    expect(name).toMatch(/^millrace(\.[a-z]+)+$/);
    expect(unit).toMatch(/^(s|1|\{[a-z]+\})$/);
  }
});

it('refuses bad arguments', async () => {
  const { meter } = await setUp();
  expect(() => reportMetrics(new MeterProvider() as never, {})).toThrow(
    /^meter must be an OpenTelemetry Meter/,
  );
  expect(() => reportMetrics(meter, new TaskQueue() as never)).toThrow(
    /^objects must be an object that names each/,
  );
  expect(() => reportMetrics(meter, { jobs: {} })).toThrow(/^objects\.jobs must be/);
});
