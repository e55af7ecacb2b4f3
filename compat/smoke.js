// The contract in brief, for any runtime. It uses nothing but the web platform and the package.
import * as m from 'millrace';
import { dump, enableDiagnostics } from 'millrace/debug';
import { explore } from 'millrace/testing';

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

const CHECKS = {
  async 'a receive that times out loses nothing'() {
    const channel = new m.Channel({ capacity: 1 });
    same(await errorOf(channel.receive({ timeout: 1 })), 'TimeoutError');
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
  async 'a timer can stop a loop that is always ready'() {
    same(await errorOf(m.pipeline(forever(), { timeout: 20 }).forEach(async () => {})), 'TimeoutError');
  },
  async 'a task keeps its slot after its caller gave up'() {
    const [queue, work] = [new m.TaskQueue(), new m.Deferred()];
    same(await errorOf(queue.run(() => work.promise, { timeout: 1 })), 'TimeoutError');
    same(queue.stats().running, 1);
    work.resolve();
    await queue.stop();
  },
  async 'a scope drains and disposes a supervised actor'() {
    const log = [];
    const target = () => ({
      crash: () => Promise.reject('crash'),
      note: (text) => log.push(text),
      [Symbol.dispose]: () => log.push('disposed'),
    });
    await m.scope(async (s) => {
      const ref = s.own(m.supervise(target));
      same(await errorOf(ref.crash()), 'crash');
      await m.controlOf(ref).tell.note('told');
    });
    same(log, ['disposed', 'told', 'disposed']);
  },
  async 'pipelines meet web streams and events'() {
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
  async 'each call sees its own context, where the runtime has one'(AsyncLocalStorage) {
    const storage = AsyncLocalStorage && new AsyncLocalStorage();
    const object = new m.ActiveObject(() => m.sleep(1).then(() => storage?.getStore() ?? 'none'));
    const asks = ['a', 'b'].map((id) => (storage ? storage.run(id, () => object.ask()) : object.ask()));
    same(await Promise.all(asks), storage ? ['a', 'b'] : ['none', 'none']);
  },
  async 'diagnostics see an actor ask itself'() {
    const diagnostics = enableDiagnostics();
    const self = new m.ActiveObject(() => self.ask());
    same([await errorOf(self.ask()), dump()], ['DeadlockError', '0 blocked waits.']);
    diagnostics[Symbol.dispose]();
  },
  async 'explore finds a race, and skips an hour'() {
    await explore(() => m.sleep(3_600_000), { runs: 5 });
    const race = async (t) => same(await Promise.race(['a', 'b'].map((id) => t.yield().then(() => id))), 'a');
    same(await explore(race, { seed: 1 }).catch((error) => error.cause.message), 'expected "a", got "b"');
  },
};

/** Gives one line for each check that failed, and a count of those that passed. */
export async function smoke(AsyncLocalStorage) {
  const result = { passed: 0, failed: [] };
  for (const [name, check] of Object.entries(CHECKS)) {
    await check(AsyncLocalStorage).then(
      () => result.passed++,
      (error) => result.failed.push(`${name}: ${error?.stack ?? error}`),
    );
  }
  return result;
}
