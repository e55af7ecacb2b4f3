// Every waiting method. ten-rules.test.ts checks each against the rules.
import {
  abortable,
  actor,
  ActorMap,
  type ActorRef,
  controlOf,
  supervise,
  AsyncEmitter,
  AsyncEvent,
  AsyncLazy,
  Broadcast,
  Channel,
  Debouncer,
  every,
  firstSuccess,
  follow,
  Mutex,
  outcome,
  type PauseToken,
  PauseTokenSource,
  type PauseWorker,
  pipeline,
  ReadWriteLock,
  retry,
  scope,
  select,
  Semaphore,
  sleep,
  TaskQueue,
  fromCallback,
  waitUntil,
  Watch,
  withTimeout,
} from 'millrace';
import { flush, gate, track } from '../support/async.js';
import { tick } from '../support/clocks.js';
import {
  acquiring,
  awaiting,
  blocker,
  busyActor,
  type Fixture,
  type Limits,
  LONG,
  name,
  plus,
  receiving,
  running,
  sending,
  type Wait,
} from './fixtures.js';
import { limitWaits } from './limit-waits.js';

function mutex(limits: Limits) {
  const lock = new Mutex({ name, ...limits });
  const stats = lock.stats.bind(lock);
  return Object.assign(lock, { stats: () => ({ ...stats(), held: Number(stats().locked) }) });
}

function lockedFor(verb: 'read' | 'write', limits: Limits): Fixture {
  const lock = new ReadWriteLock({ name, ...limits });
  const { task, free } = blocker();
  track(lock.write(task));
  return {
    call: (options, task) => lock[verb](task, options),
    serve: free,
    waiting: () => lock.stats().waiting,
    refused: () => lock.stats().refused,
    close: () => lock[Symbol.dispose](),
  };
}

function paused(callOn: (token: PauseToken) => Fixture['call']): Fixture {
  const source = new PauseTokenSource({ name });
  const call = callOn(source.token);
  track(source.pause());
  const others = source.stats().waiting;
  // When the fixture has a running worker, the call to `pause` also waits until that worker pauses. That wait
  // must not be counted.
  let confirmed = others === 0;
  return {
    call: (options, task) => {
      const result = call(options, task);
      confirmed ||= source.isPaused;
      return result;
    },
    serve: () => source.resume(),
    waiting: () => source.stats().waiting - (confirmed || !source.isPauseRequested ? 0 : others),
  };
}

const target = () => ({ run: (task: () => unknown) => task() });

/** This fixture tests only the wait of a call through a ref. runners.ts covers the running call. */
async function busyRef(ref: ActorRef<ReturnType<typeof target>>): Promise<Fixture> {
  const { promise, open } = gate();
  const control = controlOf(ref);
  await flush();
  track(ref.run(() => promise));
  await flush();
  let runs = 0;
  return {
    call: async (options) => (options === undefined ? ref : control.with(options)).run(() => runs++),
    effects: () => runs,
    refused: () => control.stats().refused,
    serve: open,
    waiting: () => control.stats().waiting,
    close: () => (track(control.stop({ mode: 'abort' })), open()),
  };
}

function busyQueue(verb: 'run' | 'enqueue' | 'idle', capacity: number, limits?: Limits): Fixture {
  const queue = new TaskQueue({ name, capacity, ...limits });
  const { task, free } = blocker();
  track(queue.run(task));
  let enqueued = 0;
  const calls: Record<typeof verb, Fixture['call']> = {
    run: (options, task) => queue.run(task, options),
    enqueue: (options) => queue.enqueue(() => enqueued++, options),
    idle: (options) => queue.idle(options),
  };
  return {
    call: calls[verb],
    serve: free,
    waiting: () => queue.stats().waiting,
    refused: () => queue.stats().refused,
    close: () => queue.stop({ mode: 'abort' }),
    ...(verb === 'enqueue' && { effects: () => enqueued }),
  };
}

export const waits: Record<string, Wait> = {
  'Channel.send': {
    make: (limits) => sending((channel, options) => channel.send(1, options), limits),
    limitsWaiting: true,
  },
  'Channel.receive': { make: () => receiving((channel, options) => channel.receive(options)) },
  'Channel.receiveMany': { make: () => receiving((channel, options) => channel.receiveMany(1, options)) },
  'Channel.values': {
    make: () => receiving(async (channel, options) => channel.values(options).next()),
    signalOnly: true,
  },
  'Semaphore.acquire': {
    make: (limits) => acquiring(new Semaphore(1, { name, ...limits })),
    limitsWaiting: true,
  },
  'Semaphore.run': {
    make: (limits) => running(new Semaphore(1, { name, ...limits })),
    limitsWaiting: true,
    runs: true,
    exclusive: true,
  },
  'ActiveObject.ask, in the mailbox': {
    make: (limits) => busyActor(Infinity, 'ask', limits),
    limitsWaiting: true,
    runs: true,
    exclusive: true,
  },
  'ActiveObject.ask, waiting for room': {
    make: (limits) => busyActor(0, 'ask', limits),
    limitsWaiting: true,
    runs: true,
    exclusive: true,
  },
  'ActiveObject.tell': {
    make: (limits) => busyActor(0, 'tell', limits),
    limitsWaiting: true,
    takesWaitTimeout: true,
  },
  'a call through actor': {
    make: (limits) => busyRef(actor(target(), limits)),
    limitsWaiting: true,
    takesWaitTimeout: true,
  },
  'a call through supervise': {
    make: (limits) => busyRef(supervise(target, limits)),
    limitsWaiting: true,
    takesWaitTimeout: true,
  },
  'a call through ActorMap': {
    make: (limits) => busyRef(new ActorMap(target, limits).get(0)),
    limitsWaiting: true,
    takesWaitTimeout: true,
  },
  'TaskQueue.run, with room': {
    make: (limits) => busyQueue('run', Infinity, limits),
    limitsWaiting: true,
    runs: true,
    exclusive: true,
  },
  'TaskQueue.run, without room': {
    make: (limits) => busyQueue('run', 0, limits),
    limitsWaiting: true,
    runs: true,
    exclusive: true,
  },
  'TaskQueue.enqueue': { make: (limits) => busyQueue('enqueue', 0, limits), limitsWaiting: true },
  'TaskQueue.idle': { make: () => busyQueue('idle', 0) },
  'a push source': {
    make: () =>
      awaiting(async (promise, options) =>
        fromCallback((_, stop) => void promise.then(() => stop()), options).next(),
      ),
    lingers: true,
    signalOnly: true,
    neverReady: true,
  },
  'select, receiving': {
    make: () => receiving((channel, options) => select({ idle: new Channel(), channel }, options)),
  },
  'select, sending': {
    make: (limits) =>
      sending(
        (channel, options) => select({ idle: new Channel(), sent: channel.onSend(1) }, options),
        limits,
      ),
    limitsWaiting: true,
  },
  'Broadcast.publish': {
    async make() {
      const broadcast = new Broadcast<number>({ name });
      const [fast, slow] = [
        broadcast.subscribe({ capacity: Infinity }),
        broadcast.subscribe({ capacity: 1 }),
      ];
      await broadcast.publish(0);
      return {
        call: (options) => broadcast.publish(1, options),
        serve: () => slow.tryReceive(),
        effects: () => fast.size - 1,
        waiting: () => broadcast.stats().waiting,
        close: () => broadcast.close(),
      };
    },
  },
  'Watch.until': {
    make() {
      const watch = new Watch(false, { name });
      return {
        call: (options) => watch.until((isReady) => isReady, options),
        serve: () => watch.set(true),
        waiting: () => watch.stats().waiting,
        close: () => watch.close(),
      };
    },
  },
  'Watch.values': {
    make() {
      const watch = new Watch(0, { name });
      return {
        async call(options) {
          const values = watch.values(options);
          // The first value never needs a wait, so the call under test is the second.
          track(values.next());
          return values.next();
        },
        serve: () => watch.set(watch.get() + 1),
        waiting: () => watch.stats().waiting,
        close: () => watch.close(),
      };
    },
    signalOnly: true,
    neverReady: true,
  },
  'Debouncer.run': {
    make() {
      const debouncer = new Debouncer({ name, delay: LONG });
      return {
        call: (options) => debouncer.run('key', () => {}, options),
        serve: () => tick(LONG),
        waiting: () => debouncer.stats().waiting,
        close: () => debouncer.stop({ mode: 'abort' }),
      };
    },
    serveTakes: LONG,
    neverReady: true,
  },
  'Mutex.acquire': { make: (limits) => acquiring(mutex(limits)), limitsWaiting: true },
  'Mutex.run': { make: (limits) => running(mutex(limits)), limitsWaiting: true, runs: true, exclusive: true },
  'ReadWriteLock.read': { make: (limits) => lockedFor('read', limits), limitsWaiting: true, runs: true },
  'ReadWriteLock.write': {
    make: (limits) => lockedFor('write', limits),
    limitsWaiting: true,
    runs: true,
    exclusive: true,
  },
  ...limitWaits,
  'AsyncEmitter.emit': {
    make: () =>
      awaiting((promise, options) => {
        const emitter = new AsyncEmitter({ name });
        emitter.on(() => promise);
        return emitter.emit(undefined, options);
      }),
    lingers: true,
    neverReady: true,
  },
  'AsyncEvent.wait': {
    make() {
      const event = new AsyncEvent({ name });
      return {
        call: (options) => event.wait(options),
        serve: () => event.set(),
        waiting: () => event.stats().waiting,
      };
    },
  },
  'AsyncLazy.get': {
    make() {
      const { task, free } = blocker();
      const lazy = new AsyncLazy(task, { name });
      track(lazy.get());
      return {
        call: (options) => lazy.get(options),
        serve: free,
        waiting: () => Math.max(0, lazy.stats().waiting - 1),
        close: () => lazy[Symbol.asyncDispose](),
      };
    },
  },
  'PauseTokenSource.pause': {
    make() {
      const source = new PauseTokenSource({ name });
      const { task, free } = blocker();
      track(source.token.run(task));
      return {
        call: (options) => source.pause(options),
        serve: free,
        waiting: () => source.stats().waiting,
        close: () => source.resume(),
      };
    },
  },
  'PauseToken.run': {
    make: () => paused((token) => (options, task) => token.run(task, options)),
    runs: true,
  },
  'PauseToken.waitWhilePaused': {
    make: () => paused((token) => (options) => token.waitWhilePaused(options)),
  },
  'PauseWorker.pauseIfRequested': {
    make: () =>
      paused((token) => {
        let worker!: PauseWorker;
        track(token.run((given) => ((worker = given), gate().promise)));
        return (options) => worker.pauseIfRequested(options);
      }),
  },
  'Scope.start': {
    make: () =>
      awaiting((promise, options) =>
        scope((s) => s.start(({ signal, ready }) => abortable(promise, signal).then(() => ready()), options)),
      ),
    neverReady: true,
  },
  scope: {
    make: () => awaiting((promise, options) => scope((s) => abortable(promise, s.signal), options)),
    lends: true,
    neverReady: true,
  },
  retry: {
    make: () => awaiting((promise, options) => retry(({ signal }) => abortable(promise, signal), options)),
    lends: true,
    neverReady: true,
  },
  firstSuccess: {
    make: () =>
      awaiting((promise, options) => firstSuccess([({ signal }) => abortable(promise, signal)], options)),
    lends: true,
    neverReady: true,
  },
  waitUntil: {
    make: () => awaiting((promise, options) => waitUntil(() => promise.then(() => true), options)),
    lingers: true,
    neverReady: true,
  },
  follow: { make: () => awaiting((promise, options) => follow(() => promise, options)), neverReady: true },
  outcome: {
    make: () =>
      awaiting((promise, options) =>
        outcome(promise, options).then((result) => result.status === 'ok' || Promise.reject(result.error)),
      ),
    neverReady: true,
  },
  withTimeout: {
    make: () => awaiting((promise, options) => withTimeout(promise, LONG, options)),
    signalOnly: true,
    neverReady: true,
  },
  every: {
    make: () => ({
      call: async (options) => every(LONG, options).next(),
      serve: () => tick(LONG),
    }),
    signalOnly: true,
    neverReady: true,
  },
  sleep: {
    make: () => ({
      call: (options) => sleep(LONG, options),
      serve: () => tick(LONG),
    }),
    signalOnly: true,
    neverReady: true,
  },
};

const ENDS = {
  toArray: (items: ReturnType<typeof pipeline>) => items.toArray(),
  forEach: (items: ReturnType<typeof pipeline>) => items.forEach(() => {}),
  reduce: (items: ReturnType<typeof pipeline>) => items.reduce(() => 0, 0),
  into: (items: ReturnType<typeof pipeline>) => items.into(new Channel()),
  route: (items: ReturnType<typeof pipeline>) => items.route(() => 'all', { all: (all) => all.toArray() }),
  next: (items: ReturnType<typeof pipeline>) => items[Symbol.asyncIterator]().next(),
};
for (const [end, attach] of Object.entries(ENDS)) {
  waits[`pipeline ${end}`] = {
    make() {
      const source = new Channel();
      return {
        call: async (options) => attach(pipeline(source, plus(options, { name }))),
        serve: () => source.close(),
        waiting: () => source.stats().waiting,
      };
    },
    neverReady: true,
  };
}
