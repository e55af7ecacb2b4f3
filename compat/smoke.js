// The contract in brief, for any runtime. It uses nothing but the web platform, the package, and what a file of hosts/
// lends it:
//   origin             the URL of origin-server.js
//   AsyncLocalStorage
//   collect()          forces a garbage collection
//   foreignRejection() a rejected promise that is no instance of the global Promise
//   fakeTimers()       installs them, and gives { advance(ms), restore() }
//   advance(ms)        only where timers are fake throughout
//   setTimeout, clearTimeout   the real ones, where they are
import * as m from 'millrace';
import { dump, enableDiagnostics } from 'millrace/debug';
import { explore, exploreAll } from 'millrace/testing';

function same(actual, expected) {
  const [a, b] = [JSON.stringify(actual), JSON.stringify(expected)];
  if (a !== b) throw new Error(`expected ${b}, got ${a}`);
}

const errorOf = (promise) =>
  promise.then(
    () => 'no error',
    (error) => error?.name ?? error,
  );

function* forever() {
  for (;;) yield 1;
}

class Lacks extends Error {}

/** Skips the check where `thing` is missing. Each runtime's test lists what it may lack. */
function need(name, thing) {
  if (thing === undefined) throw new Lacks(name);
  return thing;
}

/** For a promise that needs time to pass. Fake time moves nowhere else, since moving it also frees what it stalls. */
async function inTime({ advance }, promise) {
  let settled = false;
  void errorOf(promise).then(() => (settled = true));
  while (advance && !settled) await advance(1);
  return promise;
}

async function underFakeTimers(host, check) {
  if (host.advance) return check(host.advance);
  const { advance, restore } = need('fake timers', host.fakeTimers)();
  host.afterwards = restore;
  await check(advance);
}

const responses = [];

/** Leaves a body open under `retry`, and aborts once that has returned and `meanwhile` has run. */
async function abortsBody({ origin }, derive, meanwhile) {
  need('fetch', globalThis.fetch);
  const controller = new AbortController();
  const get = ({ signal }) => fetch(`${origin}/endless`, { signal: derive(signal) });
  const readerOf = (response) => {
    // Deno's own fetch stops hearing any signal once its Response is collected.
    if (globalThis.Deno) responses.push(response);
    return response.body.getReader();
  };
  const reader = await m.retry(get, { signal: controller.signal }).then(readerOf);
  same((await reader.read()).done, false);
  const rest = errorOf(reader.read());
  await meanwhile?.();
  controller.abort();
  same(await rest, 'AbortError');
}

/** A WeakRef holds its target until the turn ends, and finalizers run in a later one. */
async function collectGarbage(host) {
  for (let round = 0; round < 3; round++) {
    await new Promise((resolve) => host.setTimeout(resolve, 1));
    host.collect();
  }
}

async function abortsBodyAfterCollection(host, derive) {
  need('fetch', globalThis.fetch);
  need('garbage collection', host.collect);
  await abortsBody(host, derive, () => collectGarbage(host));
}

const CHECKS = {
  async 'a receive that times out loses nothing'(host) {
    const channel = new m.Channel({ capacity: 1 });
    same(await errorOf(inTime(host, channel.receive({ timeout: 1 }))), 'TimeoutError');
    await channel.send(0);
    same(await m.select({ channel, idle: new m.Channel() }), { key: 'channel', done: false, value: 0 });
  },
  async 'a signal that a loop has used still aborts at once'() {
    const [channel, controller] = [new m.Channel(), new AbortController()];
    const { signal } = controller;
    for (let item = 0; item < 100; item++)
      await Promise.all([channel.receive({ signal }), channel.send(item)]);
    const last = errorOf(channel.receive({ signal }));
    controller.abort('stop');
    same([channel.stats().waiting, await last], [0, 'stop']);
  },
  async 'a wait hears an abort, on Bun even if another listener stops the event'() {
    const controller = new AbortController();
    const { signal } = controller;
    if (globalThis.Bun) signal.addEventListener('abort', (event) => event.stopImmediatePropagation());
    const wait = errorOf(new m.Channel().receive({ signal }));
    controller.abort('stop');
    same(await wait, 'stop');
  },
  async 'a timer can stop a loop that is always ready'(host) {
    const loop = m.pipeline(forever(), { timeout: host.advance ? 2 : 20 }).forEach(async () => {});
    same(await errorOf(inTime(host, loop)), 'TimeoutError');
  },
  async 'a task keeps its slot after its caller gave up'(host) {
    const [queue, work] = [new m.TaskQueue(), new m.Deferred()];
    same(
      await errorOf(
        inTime(
          host,
          queue.run(() => work.promise, { timeout: 1 }),
        ),
      ),
      'TimeoutError',
    );
    same(queue.stats().running, 1);
    work.resolve();
    await queue.stop();
  },
  async 'a scope drains and disposes a supervised actor'(host) {
    const log = [];
    const target = () => ({
      crash: () => Promise.reject('crash'),
      note: (text) => log.push(text),
      [Symbol.dispose]: () => log.push('disposed'),
    });
    const scoped = m.scope(async (s) => {
      const ref = s.own(m.supervise(target));
      same(await errorOf(ref.crash()), 'crash');
      await m.controlOf(ref).tell.note('told');
    });
    await inTime(host, scoped);
    same(log, ['disposed', 'told', 'disposed']);
  },
  async 'pipelines meet web streams and events'() {
    need('web streams', globalThis.TransformStream);
    const [target, { readable, writable }] = [new EventTarget(), new TransformStream()];
    const written = m
      .pipeline(m.zip(m.fromEvent(target, 'ping'), ['a', 'b']))
      .map(([event, id]) => event.type + id)
      .take(2)
      .into(writable);
    for (let count = 0; count < 2; count++) target.dispatchEvent(new Event('ping'));
    same(await m.pipeline(readable).toArray(), ['pinga', 'pingb']);
    await written;
  },
  async 'each call sees its own context'(host) {
    const storage = new (need('AsyncLocalStorage', host.AsyncLocalStorage))();
    const object = new m.ActiveObject(() => m.sleep(1).then(() => storage.getStore()));
    const asks = ['a', 'b'].map((id) => storage.run(id, () => object.ask()));
    same(await inTime(host, Promise.all(asks)), ['a', 'b']);
  },
  async 'diagnostics see an actor ask itself'() {
    using _ = enableDiagnostics();
    const self = new m.ActiveObject(() => self.ask());
    same([await errorOf(self.ask()), dump()], ['DeadlockError', '0 blocked waits.']);
  },
  async 'explore finds a race, and skips an hour'() {
    await explore(() => m.sleep(3_600_000), { runs: 5 });
    const race = async (t) => same(await Promise.race(['a', 'b'].map((id) => t.yield().then(() => id))), 'a');
    same(await explore(race, { seed: 1 }).catch((error) => error.cause.message), 'expected "a", got "b"');
  },
  async "explore makes the platform's time virtual, and puts it back"() {
    const platform = () => [setTimeout, clearTimeout, Date, Date.now, Math.random];
    const [before, taken] = [platform(), new Set()];
    async function hour() {
      const start = Date.now();
      clearTimeout(setTimeout(() => taken.add('a timer that was cleared'), 5));
      await new Promise((resolve) => setTimeout(resolve, 3_600_000));
      taken.add(Math.floor((Date.now() - start) / 1000));
    }
    await explore(hour, { seed: 1, runs: 5 });
    async function lease(t) {
      const expires = Date.now() + 50;
      await t.yield();
      if (Date.now() > expires) throw new Error('expired');
    }
    same(await explore(lease, { seed: 1 }).catch((error) => error.cause.message), 'expired');
    same([[...taken], platform().filter((part, at) => part !== before[at]).length], [[3600], 0]);
  },
  async 'explore lets a long chain of plain awaits end before the next step'() {
    const seen = new Set();
    async function chain(t) {
      let links = 0;
      const next = t.yield().then(() => seen.add(links));
      for (; links < 100; links++) await Promise.resolve();
      await next;
    }
    await explore(chain, { seed: 1, runs: 3 });
    same([...seen], [100]);
  },
  async 'exploreAll tries each order once'() {
    const orders = new Set();
    const result = await exploreAll(async (t) => {
      let order = '';
      async function task(id) {
        for (let step = 0; step < 3; step++) await t.yield().then(() => (order += id));
      }
      await Promise.all([task('a'), task('b')]);
      orders.add(order);
    });
    same([result, orders.size], [{ schedules: 20 }, 20]);
  },
  'an abort after return stops a body': (host) => abortsBody(host, (signal) => signal),
  'an abort stops a body after a collection': (host) => abortsBodyAfterCollection(host, (signal) => signal),
  async 'an abort stops a body through AbortSignal.any, after a collection'(host) {
    need('fetch', globalThis.fetch);
    need('AbortSignal.any', Reflect.get(AbortSignal, 'any'));
    await abortsBodyAfterCollection(host, (signal) =>
      AbortSignal.any([signal, new AbortController().signal]),
    );
  },
  async 'an abort reaches the listener of a result, after a collection'(host) {
    const controller = new AbortController();
    const options = { signal: controller.signal };
    function open({ signal }) {
      const stream = new AbortController();
      signal.addEventListener('abort', stream.abort.bind(stream), { once: true });
      return stream;
    }
    const streams = [await m.retry(open, options), await new m.SingleFlight().run('key', open, options)];
    if (host.collect) await collectGarbage(host);
    controller.abort();
    same(
      streams.map(({ signal }) => signal.aborted),
      [true, true],
    );
  },
  async 'a lowered `await using` disposes, and a wait with a signal ends'() {
    const log = [];
    {
      await using ref = m.actor({
        note: (text) => log.push(text),
        [Symbol.dispose]: () => log.push('disposed'),
      });
      using _ = await new m.Mutex().acquire();
      await m.controlOf(ref).tell.note('told');
    }
    same(log, ['told', 'disposed']);
    const [channel, { signal }] = [new m.Channel(), new AbortController()];
    same((await Promise.all([channel.receive({ signal }), channel.send(1)]))[0], 1);
  },
  async 'a foreign promise that onDrop rejects reaches onError'(host) {
    const [reject, reported] = [need('another realm', host.foreignRejection), new m.Deferred()];
    let promise;
    const onDrop = () => (promise = reject());
    new m.Channel({ overflow: 'drop-newest', onDrop, onError: (error) => reported.resolve(error) }).trySend(
      1,
    );
    same(promise instanceof Promise, false);
    same((await reported.promise) === (await promise.catch((error) => error)), true);
  },
  'a TaskQueue needs no fake time to pass': (host) =>
    underFakeTimers(host, async () => {
      const queue = new m.TaskQueue({ concurrency: 1 });
      same(await Promise.all([1, 2, 3].map((n) => queue.run(async () => n))), [1, 2, 3]);
      await queue.stop();
    }),
  'a RateLimiter opens with fake time': (host) =>
    underFakeTimers(host, async (advance) => {
      const limiter = new m.RateLimiter({ limit: 1, interval: 60_000 });
      await limiter.acquire();
      const second = limiter.acquire();
      await advance(59_999);
      same(limiter.stats().waiting, 1);
      await advance(1);
      await second;
    }),
};

const PATIENCE_MS = 15_000;

/** Gives one line for each check that failed, and what the runtime lacks for those that were skipped. */
export async function smoke(lent) {
  // Taken now, before a check fakes them, and called with no `this`, as a browser insists.
  const { setTimeout: start, clearTimeout: clear } = lent.setTimeout ? lent : globalThis;
  const [failed, lacks] = [[], new Set()];
  for (const [name, check] of Object.entries(CHECKS)) {
    const host = { ...lent, setTimeout: (...args) => start(...args) };
    let timer;
    const hung = new Promise((_, reject) => (timer = start(() => reject('it hangs'), PATIENCE_MS)));
    await Promise.race([check(host), hung]).catch((error) =>
      error instanceof Lacks ? lacks.add(error.message) : failed.push(`${name}: ${error?.stack ?? error}`),
    );
    clear(timer);
    host.afterwards?.();
  }
  return { failed, lacks: [...lacks].sort((a, b) => a.localeCompare(b)) };
}
