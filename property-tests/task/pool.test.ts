// Checks a Pool under random leases, runs, failing callbacks and stops. Each resource records its state as the pool's
// callbacks and its holders see it. The pool's actions and statistics must agree with those records.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { type Lease, OverflowError, Pool, StoppedError, type TaskContext, TimeoutError } from 'millrace';
import { test } from 'vitest';
import { track, type Tracked, useFakeTime } from '../../test/support/async.js';
import {
  type Behaviour,
  TaskCall,
  finishCommand,
  runTimeouts,
  stopCommand,
  advanceCommand,
  RunningTasks,
} from '../support/task-calls.js';
import { command, type CommandOf, pick, picks } from '../support/model-runner.js';
import {
  type SystemUnderTest,
  isPending,
  waitLimits,
  InvariantRunner,
  stepsOf,
} from '../support/invariant-runner.js';
import { behaviours } from '../support/model-tasks.js';
import { withFewerRuns } from '../support/settings.js';

useFakeTime();

/** How a callback behaves in successive calls. The list repeats. */
const behaviourCycles = fc.array(fc.constantFrom<Behaviour>('wait', 'wait', 'return', 'return', 'throw'), {
  minLength: 1,
  maxLength: 4,
});

const setups = fc.record({
  max: fc.integer({ min: 1, max: 4 }),
  min: fc.constantFrom(0, 0, 1, 2),
  idleTimeout: fc.constantFrom(Infinity, 0, 2, 5),
  createTimeout: fc.constantFrom(Infinity, Infinity, 2, 4),
  maxWaiting: fc.constantFrom(Infinity, Infinity, Infinity, 0, 2),
  create: behaviourCycles,
  validate: fc.option(behaviourCycles, { nil: undefined, freq: 2 }),
  destroy: behaviourCycles,
});
type Setup = typeof setups extends fc.Arbitrary<infer S> ? S : never;

const commands = [
  command(30, 'borrow', {
    operation: fc.constantFrom('acquire', 'run'),
    behaviour: behaviours,
    runTimeout: runTimeouts,
    discards: fc.constantFrom(false, false, false, true),
    ...waitLimits,
  }),
  finishCommand(12),
  command(16, 'endLease', { which: picks, how: fc.constantFrom('release', 'release', 'discard') }),
  command(30, 'finishCallback', { which: picks, succeeds: fc.constantFrom(true, true, true, false) }),
  advanceCommand(10),
  stopCommand,
];

interface Resource {
  place: 'making' | 'free' | 'validating' | 'held' | 'broken' | 'destroying' | 'gone';
  /** Whether it has had a holder since it was made or validated. */
  used: boolean;
  /** Whether its creation or validation has run out of time. */
  timedOut?: boolean;
  since: number;
}

const now = () => performance.now();

function createSystem(runner: InvariantRunner, setup: Setup): SystemUnderTest<CommandOf<typeof commands>> {
  const { max, idleTimeout, createTimeout, maxWaiting } = setup;
  const min = Math.min(setup.min, max);
  const [tasks, callbacks] = [new RunningTasks(), new RunningTasks()];
  const resources: Resource[] = [];
  const leases: { lease: Lease<Resource>; ended: boolean }[] = [];
  /** Each failure must reach one caller, or else `onError`. */
  const failures: unknown[] = [];
  const received: unknown[] = [];
  const turns = { create: 0, validate: 0, destroy: 0 };
  let open: TaskCall[] = [];
  let [count, refused] = [0, 0];
  let [failing, aborting] = [false, false];
  let stop: Tracked | undefined;
  let latestRun = -Infinity;

  const at = (...places: Resource['place'][]) => resources.filter(({ place }) => places.includes(place));
  const size = () => resources.length - at('gone').length;
  const live = () => size() - at('destroying').length;
  const move = (resource: Resource, place: Resource['place']) =>
    void Object.assign(resource, { place, since: now() });

  function callback<T>(name: keyof typeof turns, value: T, ended: (succeeds: boolean) => void) {
    const turn = turns[name]++;
    const error = `${name} ${turn}`;
    const cycle = setup[name]!;
    // If a faulty pool calls back in an endless loop, we make the callback wait, so that the test can report the fault.
    runner.expect(turn < 500, 'the pool spins');
    return callbacks.perform(turn < 500 ? cycle[turn % cycle.length]! : 'wait', value, error, (succeeds) => {
      if (!succeeds) failures.push(error);
      ended(succeeds);
    });
  }

  /** The pool treats a callback that has timed out as one that threw, although the callback is still running. */
  function watchTimeout(resource: Resource, { signal }: TaskContext, timedOut = () => {}) {
    signal.addEventListener('abort', () => {
      if (!(signal.reason instanceof TimeoutError)) return;
      runner.expect(now() === resource.since + createTimeout, 'createTimeout passed at the wrong time');
      resource.timedOut = true;
      failures.push(signal.reason);
      timedOut();
    });
  }

  function create(context: TaskContext) {
    runner.expect(size() < max, 'more than max resources exist');
    const resource: Resource = { place: 'making', used: false, since: now() };
    resources.push(resource);
    watchTimeout(resource, context, () => void (failing = true));
    return callback('create', resource, (succeeds) => {
      if (resource.timedOut) return move(resource, succeeds ? 'broken' : 'gone');
      failing = !succeeds;
      move(resource, succeeds ? 'free' : 'gone');
    });
  }

  function validate(resource: Resource, context: TaskContext) {
    runner.expect(resource.place === 'free', `a resource that is ${resource.place} was validated`);
    move(resource, 'validating');
    watchTimeout(resource, context);
    const valid = turns.validate % 3 !== 2;
    return callback('validate', valid, (succeeds) => {
      resource.used = false;
      move(resource, succeeds && valid && !resource.timedOut ? 'free' : 'broken');
    });
  }

  function destroy(resource: Resource) {
    const { place, since } = resource;
    const spare = stop !== undefined || (live() > min && now() >= since + idleTimeout);
    runner.expect(place === 'broken' || (place === 'free' && spare), `a ${place} resource was destroyed`);
    move(resource, 'destroying');
    return callback('destroy', undefined, () => move(resource, 'gone'));
  }

  function hold(resource: Resource) {
    runner.expect(resource.place === 'free', `a resource that is ${resource.place} was lent`);
    runner.expect(!(resource.used && setup.validate), 'a resource was reused with no validation');
    resource.used = true;
    move(resource, 'held');
  }

  const pool = new Pool(create, {
    max,
    min,
    idleTimeout,
    createTimeout,
    maxWaiting,
    validate: setup.validate && validate,
    destroy,
    onError: (error) => void received.push(error),
  });

  function borrow(next: Extract<CommandOf<typeof commands>, { kind: 'borrow' }>) {
    const call = new TaskCall(runner, count++, next);
    const late = stop !== undefined;
    const task = (resource: Resource, context: TaskContext & { discard(): void }) => {
      runner.expect(!late && !aborting, 'a task started after a stop');
      hold(resource);
      runner.allowListenerOn(call.signal);
      if (next.discards) context.discard();
      return call.perform(tasks, context, () => {
        const wasInterrupted = call.state === 'threw' && context.signal.aborted;
        move(resource, next.discards || wasInterrupted ? 'broken' : 'free');
      });
    };
    const granted = (lease: Lease<Resource>) => {
      runner.expect(!late, 'a lease was given after a stop');
      hold(lease.value);
      leases.push({ lease, ended: false });
      call.state = 'returned';
      return call.value;
    };
    if (next.operation === 'run') latestRun = now();
    open.push(call);
    call.make(({ runTimeout, ...limits }) =>
      next.operation === 'run'
        ? pool.run(task, { ...limits, runTimeout })
        : pool.acquire(limits).then(granted),
    );
  }

  /** A lease that has ended is ended again, which must do nothing. */
  function endLease(held: (typeof leases)[number] | undefined, how: 'release' | 'discard') {
    if (held === undefined) return;
    if (!held.ended) move(held.lease.value, how === 'release' ? 'free' : 'broken');
    held.ended = true;
    held.lease[how]();
  }

  function checkCalls() {
    for (const call of open) {
      const { error } = call.wait.result;
      const fromCreate = String(error?.message ?? error).startsWith('create');
      const overflowed = error instanceof OverflowError;
      if (overflowed) refused++;
      call.check(
        () => fromCreate || overflowed || (error instanceof StoppedError && stop !== undefined),
        aborting,
      );
      if (fromCreate) received.push(error);
      if (call.state === 'threw' && error !== call.error) failures.push(call.error);
    }
    same([received.length, new Set(received)], [failures.length, new Set(failures)]);
    const first = open.findIndex((call) => call.waiting);
    ok(first < 0 || open.slice(first).every(({ state }) => state === 'new'), 'a caller was overtaken');
    ok(first < 0 || !aborting, 'a caller waits after an abort');
  }

  function checkResources(waiting: number) {
    const free = at('free');
    same(at('broken'), [], 'a broken resource is kept');
    const inTime = (...places: Resource['place'][]) =>
      at(...places).filter(({ timedOut }) => !timedOut).length;
    ok(waiting <= inTime('validating') || free.length === 0, 'a caller waits while a resource is idle');
    ok(waiting <= inTime('making', 'validating') || size() === max, 'nothing is made for a caller');
    ok(waiting <= Math.max(1, maxWaiting), 'more than maxWaiting callers wait');
    ok(live() >= min || size() === max || failing || stop, 'fewer than min resources are kept');
    // A run that is cancelled before it starts has held a resource unseen.
    const stale = free.some(({ since }) => now() >= Math.max(since, latestRun) + idleTimeout);
    ok(!stale || live() <= min, 'a resource outlasted its idleTimeout');
    ok(!stop || waiting > 0 || free.length === 0, 'a stopping pool keeps a resource');
    const { state, ...stats } = pool.stats();
    same(stats, { size: size(), idle: free.length, leased: at('held').length, waiting, refused });
    if (stop) same([stop.status, state === 'stopped'], size() > 0 ? ['pending', false] : ['resolved', true]);
  }

  function stopPool(mode: 'drain' | 'abort') {
    stop ??= track(pool.completion);
    aborting ||= mode === 'abort';
    track(pool.stop({ mode }));
  }

  return {
    flushesEachMs: true,
    apply(next) {
      if (next.kind === 'borrow') borrow(next);
      else if (next.kind === 'finish') tasks.finish(next);
      else if (next.kind === 'finishCallback') callbacks.finish(next);
      else if (next.kind === 'endLease') endLease(pick(leases, next.which), next.how);
      else if (next.kind === 'stop') stopPool(next.mode);
    },
    checkAfterFlush() {
      checkCalls();
      open = open.filter((call) => call.running || isPending(call.wait));
      checkResources(open.filter((call) => call.waiting).length);
    },
    end() {
      stopPool('drain');
      return runner.drain(
        () => stop!.status === 'pending',
        () => {
          tasks.finishAll();
          callbacks.finishAll();
          for (const held of leases) endLease(held, 'release');
        },
      );
    },
  };
}

const pools = fc.asyncProperty(setups, stepsOf(commands), (setup, steps) =>
  InvariantRunner.run(steps, (runner) => createSystem(runner, setup)),
);

const noLimits = { createTimeout: Infinity, maxWaiting: Infinity };
const acquire = { kind: 'borrow', operation: 'acquire' };
const release = (which: number) => ({ kind: 'endLease', which, how: 'release' });

/** Cases that take hundreds of runs to come up by chance. */
const rarePools: [any, any][] = [
  // One resource is due to expire during a drain, while the last caller waits for the validation of another.
  [
    {
      ...noLimits,
      max: 2,
      min: 0,
      idleTimeout: 2,
      create: ['return'],
      validate: ['wait'],
      destroy: ['return'],
    },
    [
      acquire,
      acquire,
      { kind: 'flush' },
      acquire,
      release(0),
      release(1),
      { kind: 'stop', mode: 'drain' },
      { kind: 'advance', ms: 2 },
    ],
  ],
  // A caller leaves when its task has a resource, and has yet to start.
  [
    { ...noLimits, max: 1, min: 0, idleTimeout: Infinity, create: ['return'], destroy: ['return'] },
    [
      acquire,
      { kind: 'flush' },
      { kind: 'borrow', operation: 'run', behaviour: 'wait', signal: 'own' },
      release(0),
      { kind: 'abortOwn', which: 0 },
    ],
  ],
];

test('each resource of a Pool has one holder at a time, and is destroyed once', () =>
  fc.assert(pools, { ...withFewerRuns(0.4), examples: rarePools }));
