// Every export must have a row in the tables of this folder, or a reason why it has none.
import * as millrace from 'millrace';
import { describe, expect, it } from 'vitest';
import { isReactive, reactive } from 'vue';
import { throws } from '../support/async.js';
import { runners } from './runners.js';
import { waits } from './waits.js';

const name = 'subject';
const nothing = () => ({});

const OBJECTS: Record<string, () => object> = {
  ActiveObject: () => new millrace.ActiveObject(nothing, { name }),
  ActorMap: () => new millrace.ActorMap(nothing, { name }),
  AsyncEmitter: () => new millrace.AsyncEmitter({ name }),
  AsyncEvent: () => new millrace.AsyncEvent({ name }),
  AsyncLazy: () => new millrace.AsyncLazy(nothing, { name }),
  Batcher: () => new millrace.Batcher(throws('unused'), { name }),
  Broadcast: () => new millrace.Broadcast({ name }),
  Channel: () => new millrace.Channel({ name }),
  CircuitBreaker: () => new millrace.CircuitBreaker({ name }),
  Debouncer: () => new millrace.Debouncer({ name }),
  Deferred: () => new millrace.Deferred(),
  KeyedLimiter: () => new millrace.KeyedLimiter({ name }),
  Mutex: () => new millrace.Mutex({ name }),
  PauseTokenSource: () => new millrace.PauseTokenSource({ name }),
  Pool: () => new millrace.Pool(nothing, { name }),
  RateLimiter: () => new millrace.RateLimiter({ name, limit: 1, interval: 1 }),
  ReadWriteLock: () => new millrace.ReadWriteLock({ name }),
  Semaphore: () => new millrace.Semaphore(1, { name }),
  SingleFlight: () => new millrace.SingleFlight({ name }),
  TaskQueue: () => new millrace.TaskQueue({ name }),
  Watch: () => new millrace.Watch(0, { name }),
};

const HANDED_OUT: Record<string, () => object | Promise<object>> = {
  'a permit': () => new millrace.Mutex().acquire(),
  'a lease': () => new millrace.Pool(nothing).acquire(),
  'a pause token': () => new millrace.PauseTokenSource().token,
  'a pipeline': () => millrace.pipeline([]),
  "a channel's iterator": () => new millrace.Channel().values(),
  "a watch's iterator": () => new millrace.Watch(0).values(),
  "an actor's ref": () => millrace.actor({}),
  "an actor's context": () => new Promise((resolve) => millrace.actor((context) => (resolve(context), {}))),
  "an actor's timer": () =>
    new Promise((resolve) => millrace.actor(({ after }) => (resolve(after(Infinity, nothing)), {}))),
  'a scope': () => millrace.scope(async (s) => ({ s })).then(({ s }) => s),
  'a linked signal': () => millrace.linkSignals([]),
};

/** The operations that have no row, grouped by the reason. */
const ELSEWHERE = {
  'never waits': `
    ActiveObject.tryTell ActorMap.get ActorMap.has ActorMap.keys AsyncEmitter.on AsyncEvent.set AsyncEvent.reset Broadcast.subscribe
    Broadcast.close Channel.trySend Channel.tryReceive Channel.onSend Channel.close Channel.cancel
    KeyedLimiter.pauseFor Mutex.tryAcquire PauseTokenSource.resume RateLimiter.tryAcquire
    RateLimiter.refund RateLimiter.update RateLimiter.pauseFor Semaphore.tryAcquire Semaphore.resize
    TaskQueue.setPriority TaskQueue.clear controlOf forget formatStats linkSignals trySelect
    Batcher.forget SingleFlight.forget parseRetryAfter Watch.set Watch.close`,
  'waits for work that it has ended, and takes no signal': 'AsyncLazy.reset',
  'has its rows under another name':
    'abortable actor supervise fromCallback fromEvent merge zip latest lines track',
};

const isError = (value) => value.prototype instanceof Error;
const isClass = (value) => /^class\b/.test(String(value));
const methodsOf = (holder: object) =>
  Object.entries(Object.getOwnPropertyDescriptors(holder))
    .filter(
      ([key, { value }]) => typeof value === 'function' && !['constructor', 'stats', 'stop'].includes(key),
    )
    .map(([key]) => key);

const exported = Object.entries(millrace).filter(([, value]) => !isError(value));

it('has a row, or a reason, for every function and method', () => {
  const operations = exported.flatMap(([key, value]) =>
    isClass(value)
      ? [...methodsOf(value), ...methodsOf(value.prototype)].map((method) => `${key}.${method}`)
      : key,
  );
  const rows = [...Object.keys(waits), ...Object.keys(runners)].map((row) => row.split(/[ ,]/)[0]);
  const excused = Object.values(ELSEWHERE).flatMap((names) => names.trim().split(/\s+/));
  expect(operations.filter((operation) => !rows.includes(operation)).sort()).toEqual(excused.sort());
});

it('tests both timeouts for every run, read and write', () => {
  // The function of a SingleFlight serves many callers, so its runTimeout is an option of the constructor.
  // The function of a Debouncer also serves many callers, and has neither timeout.
  const rows = Object.entries(runners).filter(([row]) =>
    /^(?!SingleFlight|Debouncer)\w+\.(run|read|write)\b/.test(row),
  );
  expect(rows.filter(([, runner]) => !runner.timesRuns).map(([row]) => row)).toEqual([]);
});

it('tests maxWaiting for every class that counts refused calls', () => {
  const counting = Object.entries(OBJECTS)
    .filter(([, make]) => 'refused' in ((make() as { stats?(): object }).stats?.() ?? {}))
    .map(([key]) => key);
  const tested = Object.entries(waits)
    .filter(([, wait]) => wait.limitsWaiting)
    .map(([row]) => row.replace('a call through ', '').split('.')[0]!)
    .filter((owner) => owner in OBJECTS);
  expect([...new Set(tested)].sort()).toEqual(counting);
});

it('has an object of every class', () => {
  const classes = exported.filter(([, value]) => isClass(value)).map(([key]) => key);
  expect(Object.keys(OBJECTS)).toEqual(classes.sort());
});

describe.each(Object.entries({ ...OBJECTS, ...HANDED_OUT }))('%s', (_, make) => {
  it("works inside Vue's reactive", async () => {
    const made = await Promise.resolve(make());
    const { inner } = reactive({ inner: made });
    // A proxy is harmless only around an object that has no class, and so no private fields.
    expect(inner === made || (isReactive(inner) && Object.getPrototypeOf(made) === Object.prototype)).toBe(
      true,
    );
  });
});

it.each(Object.entries(OBJECTS).filter(([, make]) => 'stats' in make()))(
  '%s counts its waiting callers',
  (_, make) => {
    expect((make() as { stats(): unknown }).stats()).toHaveProperty('waiting', 0);
  },
);
