// Generates and runs small programs that use every primitive, with plain awaits and timers mixed in. A program's
// outcome is the order in which things happened. The program throws if a guarantee is broken.
import { deepEqual, ok } from 'node:assert/strict';
import * as fc from 'fast-check';
import * as millrace from 'millrace';

/** Long enough that a timer of 1 ms does not reach it by being late. */
const TIMEOUT = 6;

/** Waits for a reply from outside the process. */
export type Reply = () => Promise<void>;

/** What the tasks of one run share. Each thing is made on first use. */
class SharedState {
  readonly log: string[] = [];
  readonly controller = new AbortController();
  readonly options = { signal: this.controller.signal, timeout: TIMEOUT };
  readonly sent: unknown[] = [];
  readonly received: unknown[] = [];
  readonly made = new Map<string, any>();
  readonly inside = new Set<string>();
  /** Every pause that has begun. A function may still be in a pause when its caller has left. */
  readonly pauses: unknown[] = [];
  readonly reply: Reply;
  overlapped = false;

  constructor(reply: Reply) {
    this.reply = reply;
  }

  get<T>(name: string, make: () => T): T {
    if (!this.made.has(name)) this.made.set(name, make());
    return this.made.get(name);
  }

  pause(kind: keyof typeof PAUSES) {
    this.pauses.push(PAUSES[kind](this.reply));
    return this.pauses.at(-1);
  }

  channel(capacity: number) {
    return this.get(`channel ${capacity}`, () => new millrace.Channel<string>({ capacity }));
  }

  /** A function that must be alone in `place`. */
  exclusive(place: string, id: string, pause: () => unknown) {
    return async () => {
      this.overlapped ||= this.inside.has(place);
      this.inside.add(place);
      this.log.push(`${id} runs`);
      await pause();
      this.inside.delete(place);
    };
  }

  async close() {
    for (const [name, thing] of this.made) {
      if (name.startsWith('channel'))
        for (let next; (next = thing.tryReceive());) this.received.push(next.value);
      await thing[Symbol.asyncDispose]?.();
    }
    for (const pause of this.pauses) await pause;
  }
}

const PAUSES = {
  microtask: () => {},
  microtasks: async () => {
    for (let count = 0; count < 4; count++) await Promise.resolve();
  },
  tick: () => new Promise((resolve) => process.nextTick(resolve)),
  immediate: () => new Promise((resolve) => setImmediate(resolve)),
  timer: () => new Promise((resolve) => setTimeout(resolve, 1)),
  sleep: () => millrace.sleep(1),
  reply: (reply: Reply) => reply(),
};

type Operation = (shared: SharedState, id: string, pause: () => unknown) => unknown;
const call = (task: () => unknown) => task();

const channelOperations = (capacity: number): Record<string, Operation> => ({
  send: (shared, id) =>
    shared
      .channel(capacity)
      .send(id, shared.options)
      .then(() => void shared.sent.push(id)),
  receive: (shared) =>
    shared
      .channel(capacity)
      .receive(shared.options)
      .then((item) => (shared.received.push(item), item)),
  select: (shared) =>
    millrace
      .select({ a: shared.channel(0), b: shared.channel(1) }, shared.options)
      .then(({ value }: any) => (shared.received.push(value), value)),
});

const limited = (
  name: string,
  make: () => { run: (task: any, options: any) => unknown },
): Record<string, Operation> => ({
  [name]: (shared, id, pause) =>
    shared.get(name, make).run(shared.exclusive(name, id, pause), shared.options),
});

/** A program uses only two families of operations, so that its tasks often use the same object. */
const FAMILIES: Record<string, Operation>[] = [
  channelOperations(0),
  channelOperations(1),
  {
    ...limited('mutex', () => new millrace.Mutex()),
    async acquire(shared, id, pause) {
      using _permit = await shared.get('mutex', () => new millrace.Mutex()).acquire(shared.options);
      await shared.exclusive('mutex', id, pause)();
    },
  },
  limited('semaphore', () => new millrace.Semaphore(1)),
  limited('queue', () => new millrace.TaskQueue({ concurrency: 1 })),
  limited('pool', () => new millrace.Pool(() => ({}), { max: 1 })),
  {
    keyed: (shared, id, pause) =>
      shared
        .get('keyed', () => new millrace.KeyedLimiter())
        .run(0, shared.exclusive('key', id, pause), shared.options),
    flight: (shared, id, pause) =>
      shared
        .get('flight', () => new millrace.SingleFlight())
        .run(0, shared.exclusive('flight', id, pause), shared.options),
  },
  {
    rate: (shared) =>
      shared
        .get('rate', () => new millrace.RateLimiter({ limit: 1, interval: 60_000 }))
        .acquire(shared.options),
    breaker: (shared, id) =>
      shared
        .get('breaker', () => new millrace.CircuitBreaker({ threshold: 1, cooldown: 60_000 }))
        .run(() => Promise.reject(new Error(id)), shared.options),
  },
  {
    read: (shared, _, pause) =>
      shared.get('lock', () => new millrace.ReadWriteLock()).read(pause, shared.options),
    write: (shared, id, pause) =>
      shared
        .get('lock', () => new millrace.ReadWriteLock())
        .write(shared.exclusive('lock', id, pause), shared.options),
  },
  {
    wait: (shared) => shared.get('event', () => new millrace.AsyncEvent()).wait(shared.options),
    set: (shared) => shared.get('event', () => new millrace.AsyncEvent()).set(),
    lazy: (shared, id, pause) =>
      shared
        .get('lazy', () => new millrace.AsyncLazy(shared.exclusive('lazy', id, pause)))
        .get(shared.options),
  },
  {
    ask: (shared, id, pause) =>
      shared
        .get('object', () => new millrace.ActiveObject(call))
        .ask(shared.exclusive('object', id, pause), shared.options),
    tell: (shared, id, pause) =>
      shared
        .get('object', () => new millrace.ActiveObject(call))
        .tell(shared.exclusive('object', id, pause), shared.options),
  },
  {
    supervised: (shared, id, pause) =>
      shared
        .get('supervised', () => millrace.supervise(() => ({ call })))
        .call(shared.exclusive('supervised', id, pause)),
    key: (shared, id, pause) =>
      shared
        .get('map', () => new millrace.ActorMap(() => ({ call })))
        .get(0)
        .call(shared.exclusive('map', id, pause)),
  },
  {
    batch: (shared, id) =>
      shared
        .get('batcher', () => new millrace.Batcher((ids: string[]) => ids.map(() => ids.join())))
        .call(id, shared.options),
    publish: (shared, id) =>
      shared.get('broadcast', () => new millrace.Broadcast<string>()).publish(id, shared.options),
  },
  {
    scope: (shared, id, pause) =>
      millrace.scope((s) => s.spawn(shared.exclusive(id, id, pause)), shared.options),
    retry: (shared, id, pause) =>
      millrace.retry(
        ({ attempt }) =>
          shared
            .exclusive(id, id, pause)()
            .then(() => attempt),
        { ...shared.options, retryOnResult: (attempt) => attempt < 2, backoff: 0 },
      ),
  },
  {
    pipeline: (shared, id, pause) =>
      millrace
        .pipeline([0], shared.options)
        .map(shared.exclusive(id, id, pause))
        .toArray()
        .then(() => {}),
    withTimeout: (_, __, pause) => millrace.withTimeout(pause, 1),
  },
];

const PLAIN: Record<string, Operation> = {
  pause: (_, __, pause) => pause(),
  abort: (shared) => shared.controller.abort(),
};

export type Program = { family: number; name: string; pause: keyof typeof PAUSES }[][];

const programsOf = (pauses: (keyof typeof PAUSES)[]): fc.Arbitrary<Program> =>
  fc.noBias(fc.tuple(fc.nat(FAMILIES.length - 1), fc.nat(FAMILIES.length - 1))).chain(([main, other]) => {
    const names = (family: number) =>
      Object.keys(FAMILIES[family] ?? PLAIN).map((name) => ({ family, name }));
    const step = fc
      .tuple(
        fc.oneof(...[main, main, other, -1].map((family) => fc.constantFrom(...names(family)))),
        fc.constantFrom(...pauses),
      )
      .map(([operation, pause]) => ({ ...operation, pause }));
    return fc.noBias(
      fc.array(fc.array(step, { minLength: 1, maxLength: 2 }), { minLength: 2, maxLength: 3 }),
    );
  });

export const programs = programsOf(['microtask', 'microtasks', 'tick', 'immediate', 'timer', 'sleep']);

/**
 * Each task first waits for a reply, so that in a real run the tasks go on in the same tick. Shared ticks multiply the
 * schedules, so a program has only two tasks, each with one further step.
 */
export const programsWithReplies = programsOf(['reply', 'reply', 'microtask', 'microtasks', 'tick']).map(
  (tasks): Program =>
    tasks.slice(0, 2).map((steps) => [{ family: -1, name: 'pause', pause: 'reply' }, steps[0]!]),
);

/** `before` is called ahead of each step. */
export async function perform(program: Program, reply: Reply, before = () => {}): Promise<string> {
  const shared = new SharedState(reply);
  await Promise.all(
    program.map(async (steps, task) => {
      for (const [at, { family, name, pause }] of steps.entries()) {
        const id = `${task}.${at}`;
        before();
        try {
          shared.log.push(
            `${id} gives ${String(await (FAMILIES[family] ?? PLAIN)[name]!(shared, id, () => shared.pause(pause)))}`,
          );
        } catch (error: any) {
          shared.log.push(`${id} throws ${error.name}`);
        }
      }
    }),
  );
  const outcome = shared.log.join('; ');
  await shared.close();
  ok(!shared.overlapped, 'two functions were in a place for one');
  deepEqual(shared.received.map(String).sort(), shared.sent.map(String).sort());
  return outcome;
}
