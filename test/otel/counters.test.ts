// A counter only grows and loses no count, even if the object's own `stats()` starts again from zero.
import { createNoopMeter } from '@opentelemetry/api';
import {
  actor,
  ActorMap,
  controlOf,
  KeyedLimiter,
  pipeline,
  RateLimiter,
  supervise,
  TaskQueue,
} from 'millrace';
import { reportMetrics } from 'millrace/otel';
import { describe, expect, it } from 'vitest';
import {
  advance,
  flush,
  gate,
  isReleased,
  manual,
  range,
  throws,
  track,
  useFakeTime,
} from '../support/async.js';
import { createMeter, TEMPORALITIES } from '../support/metrics.js';

useFakeTime();

/** A source that gives each run the next of `lists`. */
const oneListPerRun = <T>(...lists: T[][]) => ({ [Symbol.iterator]: () => lists.shift()!.values() });
const service = () => ({ ping() {}, crash: throws('why') });

describe.each(TEMPORALITIES)('with %s temporality', (temporality) => {
  describe('a pipeline', () => {
    it('publishes its counters as 0 before the first run', async () => {
      const { meter, collect } = createMeter(temporality);
      reportMetrics(meter, { job: pipeline([1]).map(String) });
      expect(await collect()).toMatchObject({ 'item.received map': 0, 'task.limit map': 1 });
    });

    it('adds up its runs, while stats() describes the latest run', async () => {
      const { meter, collect } = createMeter(temporality);
      const job = pipeline(oneListPerRun(range(4), range(4), range(2))).map(String);
      reportMetrics(meter, { job });
      for (const total of [4, 8, 10]) {
        await job.toArray();
        expect(await collect()).toMatchObject({ 'item.received map': total });
      }
      expect(job.stats().stages[1]).toMatchObject({ received: 2 });
    });

    it('counts the runs that start and end between two collections', async () => {
      const { meter, collect } = createMeter(temporality);
      const job = pipeline(range(3)).map(String);
      reportMetrics(meter, { job });
      await job.toArray();
      await job.forEach(throws('why')).catch(() => {});
      for await (const _ of job);
      expect(await collect()).toMatchObject({
        'item.emitted map': 3 + 1 + 3,
        'task.failed forEach': 1,
        'item.emitted consumer': 3,
      });
    });

    it('includes the latest run from before the reporting began', async () => {
      const { meter, collect } = createMeter(temporality);
      const job = pipeline(range(3)).map(String);
      await job.toArray();
      reportMetrics(meter, { job });
      await job.toArray();
      expect(await collect()).toMatchObject({ 'item.emitted map': 6 });
    });

    it('includes a run that was in progress when the reporting began', async () => {
      const { meter, collect } = createMeter(temporality);
      const { fn, calls } = manual();
      const job = pipeline([1]).map(fn);
      const result = job.toArray();
      reportMetrics(meter, { job });
      expect(await collect()).toMatchObject({ 'item.received map': 1, 'item.emitted map': 0 });
      calls[0]!.open();
      await result;
      expect(await collect()).toMatchObject({ 'item.received map': 1, 'item.emitted map': 1 });
    });

    it('adds up the counts, times and calls in progress of overlapping runs', async () => {
      const { meter, collect } = createMeter(temporality);
      const { fn, calls } = manual();
      const job = pipeline([1]).map(fn);
      reportMetrics(meter, { job });
      const first = job.toArray();
      await advance(1000);
      const second = job.toArray();
      await advance(1000);
      expect(await collect()).toMatchObject({
        'item.received map': 2,
        'task.running map': 2,
        'task.limit map': 2,
        'stage.busy.time map': 3,
        'pipeline.elapsed': 1,
      });
      calls[1]!.open();
      await second;
      expect(await collect()).toMatchObject({ 'item.emitted map': 1, 'task.running map': 1 });
      calls[0]!.open();
      await first;
      expect(await collect()).toMatchObject({ 'item.emitted map': 2, 'task.running map': 0 });
    });

    it('keeps the counters of a branch that a later run lacks, and shows that branch as idle', async () => {
      const { meter, collect } = createMeter(temporality);
      const { fn, calls } = manual();
      const job = pipeline([1]);
      const routeTo = (name: string, handle: typeof fn) =>
        job.route(() => name, { [name]: (items) => items.forEach(handle) });
      reportMetrics(meter, { job });
      const first = routeTo('left', fn);
      await flush();
      expect(await collect()).toMatchObject({ 'task.running left.forEach': 1 });
      calls[0]!.open();
      await first;
      await routeTo('right', async () => {});
      expect(await collect()).toMatchObject({
        'task.running left.forEach': 0,
        'item.emitted left.forEach': 1,
        'item.emitted right.forEach': 1,
      });
      await routeTo('left', async () => {});
      expect(await collect()).toMatchObject({ 'item.emitted left.forEach': 2 });
    });

    it('does not count again when a stage drops items that it had received', async () => {
      const { meter, collect } = createMeter(temporality);
      const { fn, calls } = manual();
      const job = pipeline([0]).expand((n, context) =>
        n === 0 ? range(3, 1).forEach(context.add) : fn(n, context),
      );
      reportMetrics(meter, { job });
      const result = job.toArray();
      await flush();
      expect(await collect()).toMatchObject({ 'item.received expand': 4 });
      calls[0]!.fail('why');
      await expect(result).rejects.toBe('why');
      expect(await collect()).toMatchObject({ 'item.received expand': 4, 'item.dropped expand': 2 });
    });

    it('counts an item that the source returns after the run has ended', async () => {
      const { meter, collect } = createMeter(temporality);
      const read = gate<IteratorResult<number>>();
      const job = pipeline({ [Symbol.asyncIterator]: () => ({ next: () => read.promise }) }, { timeout: 10 });
      reportMetrics(meter, { job });
      const result = track(job.toArray());
      await advance(60_000);
      expect(result.status).toBe('rejected');
      expect(await collect()).toMatchObject({ 'item.dropped source': 0 });
      read.open({ done: false, value: 1 });
      await flush();
      expect(await collect()).toMatchObject({ 'item.dropped source': 1 });
    });
  });

  describe('an actor', () => {
    it('keeps its counts through restarts', async () => {
      const { meter, collect } = createMeter(temporality);
      await using worker = supervise(service);
      reportMetrics(meter, { worker });
      for (const round of [1, 2]) {
        await Promise.allSettled([worker.crash(), worker.ping()]);
        expect(await collect()).toMatchObject({ 'task.handled': 2 * round, 'actor.restarts': round });
      }
    });

    it('continues the counters of the child that it had before a restart', async () => {
      const { meter, collect } = createMeter(temporality);
      await using parent = supervise((context) => {
        const child = actor(service());
        context.own(reportMetrics(meter, { child }));
        context.own(child);
        return { ...service(), ping: () => child.ping() };
      });
      await parent.ping();
      expect(await collect()).toMatchObject({ 'task.handled': 1 });
      await Promise.allSettled([parent.ping(), parent.crash(), parent.ping(), parent.crash(), parent.ping()]);
      expect(await collect()).toMatchObject({ 'task.handled': 4, 'status running': 1 });
    });
  });

  describe('an ActorMap', () => {
    it('keeps the counts of the actors that it has stopped for being idle', async () => {
      const { meter, collect } = createMeter(temporality);
      await using carts = new ActorMap(service, { idleTimeout: 10 });
      reportMetrics(meter, { carts });
      await carts.get('a').ping();
      expect(await collect()).toMatchObject({ 'task.handled': 1, 'actor.count': 1 });
      await carts.get('b').ping();
      await advance(10);
      expect(await collect()).toMatchObject({ 'task.handled': 2, 'actor.count': 0 });
    });

    it("adds up the successive actors of a reported key, and leaves out other keys' actors", async () => {
      const { meter, collect } = createMeter(temporality);
      await using carts = new ActorMap(service, { idleTimeout: 10 });
      const cart = carts.get('a');
      await cart.ping();
      reportMetrics(meter, { cart });
      expect(await collect()).toMatchObject({ 'task.handled': 1, 'status running': 1 });
      for (const _ of range(3)) {
        await Promise.all([cart.ping(), carts.get('b').ping()]);
        await advance(10);
      }
      expect(controlOf(cart).stats().handled).toBe(0);
      expect(await collect()).toMatchObject({ 'task.handled': 4, 'status running': 0, 'status stopped': 1 });
      await cart.ping();
      expect(await collect()).toMatchObject({ 'task.handled': 5, 'status running': 1 });
    });
  });

  describe('a limiter', () => {
    it('keeps the refusals of a key that it has forgotten', async () => {
      const { meter, collect } = createMeter(temporality);
      const tenants = new KeyedLimiter({ concurrency: 1, maxWaiting: 0 });
      reportMetrics(meter, { tenants });
      for (const round of [1, 2]) {
        await Promise.allSettled([tenants.run('a', flush), tenants.run('a', flush)]);
        expect(await collect()).toMatchObject({ 'caller.refused': round, 'key.count': 0 });
      }
    });

    it('shows a refund in its gauge, and keeps its count of refusals', async () => {
      const { meter, collect } = createMeter(temporality);
      const api = new RateLimiter({ limit: 1, interval: 1000, maxWaiting: 0 });
      reportMetrics(meter, { api });
      await Promise.allSettled([api.acquire(), api.acquire()]);
      expect(await collect()).toMatchObject({ 'caller.refused': 1, 'rate.available': 0 });
      api.refund(1);
      expect(await collect()).toMatchObject({ 'caller.refused': 1, 'rate.available': 1 });
    });
  });

  describe('a name', () => {
    it('adds up two objects that are reported under it', async () => {
      const { meter, collect } = createMeter(temporality);
      reportMetrics(meter, { jobs: { stats: () => ({ handled: 5, running: 2 }) } });
      const second = reportMetrics(meter, { jobs: { stats: () => ({ handled: 3, running: 1 }) } });
      expect(await collect()).toEqual({ 'task.handled': 8, 'task.running': 3 });
      second[Symbol.dispose]();
      expect(await collect()).toEqual({ 'task.handled': 8, 'task.running': 2 });
    });

    it('counts an object once, however often that object is reported under it', async () => {
      const { meter, collect } = createMeter(temporality);
      const jobs = { stats: () => ({ handled: 5, running: 2 }) };
      reportMetrics(meter, { jobs })[Symbol.dispose]();
      reportMetrics(meter, { jobs });
      reportMetrics(meter, { jobs });
      expect(await collect()).toEqual({ 'task.handled': 5, 'task.running': 2 });
    });

    it("sets an earlier object's state to 0 when another object takes its place", async () => {
      const { meter, collect } = createMeter(temporality);
      const first = reportMetrics(meter, { link: { stats: () => ({ state: 'failed' }) } });
      await collect();
      first[Symbol.dispose]();
      reportMetrics(meter, { link: { stats: () => ({ state: 'running' }) } });
      expect(await collect()).toEqual({ 'status failed': 0, 'status running': 1 });
    });
  });

  it("takes a fall in the user's own stats() for a new start, and ignores a count that is not valid", async () => {
    const { meter, collect } = createMeter(temporality);
    const counts = [5, 2, NaN, -1, 3];
    reportMetrics(meter, { own: { stats: () => ({ handled: counts.shift() }) } });
    for (const total of [5, 7, 7, 7, 8]) expect(await collect()).toEqual({ 'task.handled': total });
  });

  it('publishes a limit again after it has been Infinity', async () => {
    const { meter, collect } = createMeter(temporality);
    const jobs = new TaskQueue({ concurrency: 2 });
    reportMetrics(meter, { jobs });
    await collect();
    jobs.concurrency = Infinity;
    await collect();
    jobs.concurrency = 3;
    expect(await collect()).toMatchObject({ 'task.limit': 3 });
  });
});

describe('the reporting', () => {
  it('keeps no finished run in memory', async () => {
    const job = pipeline([1]);
    using _ = reportMetrics(createMeter('CUMULATIVE').meter, { job });
    const runTwice = async (heldByFirstRun: object) => {
      await job.forEach(() => heldByFirstRun);
      await job.toArray();
    };
    expect(await isReleased(runTwice)).toBe(true);
  });

  it('keeps no object in memory after it is disposed', async () => {
    const { meter, collect } = createMeter('CUMULATIVE');
    const report = async (object: object) => {
      using _ = reportMetrics(meter, { own: Object.assign(object, { stats: () => ({ handled: 1 }) }) });
      await collect();
    };
    expect(await isReleased(report)).toBe(true);
  });

  it('keeps no key of an ActorMap in memory after it is disposed', async () => {
    await using carts = new ActorMap<object, object>(service);
    const report = (key: object) =>
      reportMetrics(createNoopMeter(), { cart: carts.get(key) })[Symbol.dispose]();
    expect(await isReleased(report)).toBe(true);
  });

  it('forgets the counters of a name once thousands of other names have come and gone', async () => {
    const { meter, collect } = createMeter('CUMULATIVE');
    const report = (name: string) => reportMetrics(meter, { [name]: { stats: () => ({ handled: 1 }) } });
    const first = report('room 0');
    await collect();
    first[Symbol.dispose]();
    for (const n of range(5000)) report(`room ${n + 1}`)[Symbol.dispose]();
    report('room 0');
    expect(await collect()).toEqual({ 'task.handled': 1 });
  });
});
