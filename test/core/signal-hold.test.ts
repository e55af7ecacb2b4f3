// When a function's result keeps its signal alive. test/rules/functions.test.ts has the main cases for every primitive.
import { Batcher, Mutex, SingleFlight, sleep, type Task } from 'millrace';
import { expect, it } from 'vitest';
import { collectGarbage, listenersOn, range, throws } from '../support/async.js';
import { combinedStream, listeningStream } from '../support/sdk-streams.js';

/** A caller with one long-lived signal, which can count how many of its functions' signals are still alive. */
function newCaller() {
  const controller = new AbortController();
  const signals: WeakRef<AbortSignal>[] = [];
  const countAlive = () => signals.filter((signal) => signal.deref()).length;
  const run = <T>(task: Task<T>, options = { signal: controller.signal as AbortSignal | undefined }) =>
    new Mutex().run((context) => {
      signals.push(new WeakRef(context.signal));
      return task(context);
    }, options);
  async function aliveAfterCollection() {
    await collectGarbage(() => countAlive() === 0);
    return countAlive();
  }
  return { controller, signals, run, aliveAfterCollection };
}

it.each<[string, (signal: AbortSignal) => unknown]>([
  ['was only checked', (signal) => signal.throwIfAborted()],
  ['lost its listener before the return', (signal) => listeningStream(signal).close()],
  ['was used for a wait that has ended', (signal) => sleep(1, { signal })],
])('a result does not keep a signal that %s', async (_, use) => {
  const { run, aliveAfterCollection } = newCaller();
  const result = await run(async ({ signal }) => {
    await use(signal);
    return {};
  });
  expect([await aliveAfterCollection(), result]).toEqual([0, {}]);
});

it('a result does not keep a signal that no caller can abort', async () => {
  const { run, aliveAfterCollection } = newCaller();
  const stream = await run(({ signal }) => listeningStream(signal), { signal: undefined });
  expect([await aliveAfterCollection(), stream.reason]).toEqual([0, undefined]);
});

it('a result does not keep a signal that has aborted', async () => {
  const { controller, run, aliveAfterCollection } = newCaller();
  const stream = await run(({ signal }) => listeningStream(signal));
  controller.abort('late');
  expect([await aliveAfterCollection(), stream.reason]).toEqual([0, 'late']);
});

it('a signal is collected with its result, even if its listener refers to that result', async () => {
  const { controller, run, aliveAfterCollection } = newCaller();
  await run(({ signal }) => listeningStream(signal)).then(() => {});
  await collectGarbage(() => listenersOn(controller.signal) === 0);
  expect([await aliveAfterCollection(), listenersOn(controller.signal)]).toEqual([0, 0]);
});

it('a result keeps the signal until the last of several listeners is removed', async () => {
  const { controller, run } = newCaller();
  const streams = await run(({ signal }) => [listeningStream(signal), listeningStream(signal)] as const);
  streams[0].close();
  await collectGarbage();
  controller.abort('late');
  expect(streams.map(({ reason }) => reason)).toEqual([undefined, 'late']);
});

it('a result keeps a signal whose listener is added after the function has returned', async () => {
  const { controller, signals, run } = newCaller();
  const result = await run(() => ({ reason: undefined as unknown }));
  signals[0]!.deref()!.onabort = () => (result.reason = 'heard');
  await collectGarbage();
  controller.abort();
  expect(result.reason).toBe('heard');
});

it("a response's body keeps the signal, although the response has been collected", async () => {
  const { controller, run } = newCaller();
  let combined!: { reason: unknown };
  const body = await run(({ signal }) => {
    combined = combinedStream(signal);
    return new Response('text');
  }).then((response) => response.body);
  await collectGarbage();
  controller.abort('late');
  expect([combined.reason, body?.locked]).toEqual(['late', false]);
});

it('an object that every call returns keeps every signal that has listeners, and few other signals', async () => {
  const { controller, run, aliveAfterCollection } = newCaller();
  const cached = {};
  const streams: { reason: unknown }[] = [];
  for (const index of range(1000)) {
    await run(({ signal }) => {
      if (index < 50) streams.push(listeningStream(signal));
      return signal.aborted ? undefined : cached;
    });
  }
  expect(await aliveAfterCollection()).toBeLessThan(200);
  controller.abort('late');
  expect([streams.filter(({ reason }) => reason === 'late').length, cached]).toEqual([50, {}]);
});

it('a result may be a proxy that throws for the properties that it does not know', async () => {
  const strict = new Proxy({}, { get: (_, key) => (key === 'then' ? undefined : throws('unknown')()) });
  const result = await newCaller().run(({ signal }) => (signal.aborted ? undefined : strict));
  expect(result === strict).toBe(true);
});

it("a function's signal is still an AbortSignal to libraries that check its class", async () => {
  const signal = await newCaller().run((context) => context.signal);
  expect(signal).toBeInstanceOf(AbortSignal);
  expect(Object.getPrototypeOf(signal).constructor).toBe(AbortSignal);
  expect(Object.keys(signal)).toEqual([]);
});

const batcher = new Batcher((items: number[], { signal }) => items.map(() => listeningStream(signal)), {
  size: 2,
});
const flights = new SingleFlight();

it.each<[string, (signal: AbortSignal) => Promise<{ reason: unknown }>]>([
  ['Batcher', (signal) => batcher.call(1, { signal })],
  ['SingleFlight', (signal) => flights.run('key', (context) => listeningStream(context.signal), { signal })],
])(
  "one caller's result from a %s keeps the signal, which aborts once every caller has aborted",
  async (_, call) => {
    const controllers = [new AbortController(), new AbortController()] as const;
    const stream = await Promise.all(controllers.map(({ signal }) => call(signal))).then(([, last]) => last!);
    await collectGarbage();
    controllers[0].abort('first');
    expect(stream.reason).toBeUndefined();
    await collectGarbage();
    controllers[1].abort('second');
    expect(stream.reason).toBe('second');
  },
);
