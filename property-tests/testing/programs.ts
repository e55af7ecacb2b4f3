// Small programs over every primitive, with plain awaits and timers mixed in. A program's outcome is the order in which
// things happened in it, and it throws if a guarantee is broken.
import { deepEqual, ok } from 'node:assert/strict';
import fc from 'fast-check';
import * as m from 'millrace';

/** Long enough that a timer of 1 ms does not reach it by being late. */
const TIMEOUT = 6;

/** Waits for a reply from outside the process. */
export type Reply = () => Promise<void>;

/** What the tasks of one run share. Each thing is made on first use. */
class World {
  readonly log: string[] = [];
  readonly controller = new AbortController();
  readonly options = { signal: this.controller.signal, timeout: TIMEOUT };
  readonly sent: unknown[] = [];
  readonly received: unknown[] = [];
  readonly made = new Map<string, any>();
  readonly inside = new Set<string>();
  /** A function may still be in one when its caller has left. */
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
    return this.get(`channel ${capacity}`, () => new m.Channel<string>({ capacity }));
  }

  /** A function that must be alone in `place`. */
  alone(place: string, id: string, pause: () => unknown) {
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
  sleep: () => m.sleep(1),
  reply: (reply: Reply) => reply(),
};

type Operation = (world: World, id: string, pause: () => unknown) => unknown;
const call = (task: () => unknown) => task();

const channelOperations = (capacity: number): Record<string, Operation> => ({
  send: (w, id) =>
    w
      .channel(capacity)
      .send(id, w.options)
      .then(() => void w.sent.push(id)),
  receive: (w) =>
    w
      .channel(capacity)
      .receive(w.options)
      .then((item) => (w.received.push(item), item)),
  select: (w) =>
    m
      .select({ a: w.channel(0), b: w.channel(1) }, w.options)
      .then(({ value }: any) => (w.received.push(value), value)),
});

const limited = (
  name: string,
  make: () => { run: (task: any, options: any) => unknown },
): Record<string, Operation> => ({
  [name]: (w, id, pause) => w.get(name, make).run(w.alone(name, id, pause), w.options),
});

/** A program draws on two families, so that its tasks meet. */
const FAMILIES: Record<string, Operation>[] = [
  channelOperations(0),
  channelOperations(1),
  {
    ...limited('mutex', () => new m.Mutex()),
    async acquire(w, id, pause) {
      using _permit = await w.get('mutex', () => new m.Mutex()).acquire(w.options);
      await w.alone('mutex', id, pause)();
    },
  },
  limited('semaphore', () => new m.Semaphore(1)),
  limited('queue', () => new m.TaskQueue({ concurrency: 1 })),
  limited('pool', () => new m.Pool(() => ({}), { max: 1 })),
  {
    keyed: (w, id, pause) =>
      w.get('keyed', () => new m.KeyedLimiter()).run(0, w.alone('key', id, pause), w.options),
    flight: (w, id, pause) =>
      w.get('flight', () => new m.SingleFlight()).run(0, w.alone('flight', id, pause), w.options),
  },
  {
    rate: (w) => w.get('rate', () => new m.RateLimiter({ limit: 1, interval: 60_000 })).acquire(w.options),
    breaker: (w, id) =>
      w
        .get('breaker', () => new m.CircuitBreaker({ threshold: 1, cooldown: 60_000 }))
        .run(() => Promise.reject(new Error(id)), w.options),
  },
  {
    read: (w, _, pause) => w.get('lock', () => new m.ReadWriteLock()).read(pause, w.options),
    write: (w, id, pause) =>
      w.get('lock', () => new m.ReadWriteLock()).write(w.alone('lock', id, pause), w.options),
  },
  {
    wait: (w) => w.get('event', () => new m.AsyncEvent()).wait(w.options),
    set: (w) => w.get('event', () => new m.AsyncEvent()).set(),
    lazy: (w, id, pause) => w.get('lazy', () => new m.AsyncLazy(w.alone('lazy', id, pause))).get(w.options),
  },
  {
    ask: (w, id, pause) =>
      w.get('object', () => new m.ActiveObject(call)).ask(w.alone('object', id, pause), w.options),
    tell: (w, id, pause) =>
      w.get('object', () => new m.ActiveObject(call)).tell(w.alone('object', id, pause), w.options),
  },
  {
    supervised: (w, id, pause) =>
      w.get('supervised', () => m.supervise(() => ({ call }))).call(w.alone('supervised', id, pause)),
    key: (w, id, pause) =>
      w
        .get('map', () => new m.ActorMap(() => ({ call })))
        .get(0)
        .call(w.alone('map', id, pause)),
  },
  {
    batch: (w, id) =>
      w.get('batcher', () => new m.Batcher((ids: string[]) => ids.map(() => ids.join()))).call(id, w.options),
    publish: (w, id) => w.get('broadcast', () => new m.Broadcast<string>()).publish(id, w.options),
  },
  {
    scope: (w, id, pause) => m.scope((s) => s.spawn(w.alone(id, id, pause)), w.options),
    retry: (w, id, pause) =>
      m.retry(
        ({ attempt }) =>
          w
            .alone(id, id, pause)()
            .then(() => attempt),
        { ...w.options, retryOnResult: (attempt) => attempt < 2, backoff: 0 },
      ),
  },
  {
    pipeline: (w, id, pause) =>
      m
        .pipeline([0], w.options)
        .map(w.alone(id, id, pause))
        .toArray()
        .then(() => {}),
    withTimeout: (w, _, pause) => m.withTimeout(pause, 1),
  },
];

const PLAIN: Record<string, Operation> = {
  pause: (_, __, pause) => pause(),
  abort: (w) => w.controller.abort(),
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
  const world = new World(reply);
  await Promise.all(
    program.map(async (steps, task) => {
      for (const [at, { family, name, pause }] of steps.entries()) {
        const id = `${task}.${at}`;
        before();
        try {
          world.log.push(
            `${id} gives ${String(await (FAMILIES[family] ?? PLAIN)[name]!(world, id, () => world.pause(pause)))}`,
          );
        } catch (error: any) {
          world.log.push(`${id} throws ${error.name}`);
        }
      }
    }),
  );
  const outcome = world.log.join('; ');
  await world.close();
  ok(!world.overlapped, 'two functions were in a place for one');
  deepEqual(world.received.map(String).sort(), world.sent.map(String).sort());
  return outcome;
}
