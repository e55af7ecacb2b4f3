// Checks a TaskQueue under random submissions, resizes, pauses and stops. Tasks log when they start and end. The log
// alone decides which task may start, and which task must start.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { PauseTokenSource, RateLimiter, StoppedError, type TaskContext, TaskQueue } from 'millrace';
import { test } from 'vitest';
import { track, type Tracked, useFakeTime } from '../../test/support/async.js';
import { command, type CommandOf } from '../support/model-runner.js';
import { abortTime, type CallPlan, callPlans, Gates, release, stopOptions } from '../support/gates.js';
import {
  type SystemUnderTest,
  isPending,
  waitLimits,
  InvariantRunner,
  stepsOf,
  type Wait,
} from '../support/invariant-runner.js';
import { settings } from '../support/settings.js';

useFakeTime();

const concurrencies = fc.constantFrom(1, 1, 1, 2, 2, 3, Infinity);
const rates = fc.record({
  limit: fc.integer({ min: 1, max: 3 }),
  interval: fc.constantFrom(1, 2, 5),
  countFrom: fc.constantFrom('start', 'finish'),
});
const setupsOf = <R>(rate: fc.Arbitrary<R>) =>
  fc.record({ concurrency: concurrencies, capacity: fc.constantFrom(0, 0, 1, 2, 3, undefined), rate });
interface Setup {
  concurrency: number;
  capacity: number | undefined;
  rate: (typeof rates extends fc.Arbitrary<infer R> ? R : never) | undefined;
}

const submit = command(60, 'submit', {
  operation: fc.constantFrom('run', 'enqueue'),
  priority: fc.oneof(fc.constantFrom(undefined, 0, 1), fc.integer({ min: -20, max: 20 })),
  plan: callPlans,
  // The task submits another before its first `await`.
  spawns: fc.constantFrom(false, false, false, true),
  ...waitLimits,
});
const commands = [
  submit,
  release,
  command(6, 'idle', waitLimits),
  command(6, 'resize', { to: concurrencies }),
  command(5, 'pause'),
  command(8, 'resume'),
  command(3, 'spendRate'),
  command(2, 'stop', stopOptions),
];
type Command = CommandOf<typeof commands>;
type Submission = CommandOf<[typeof submit]>;

interface Entry extends Submission {
  readonly id: number;
  readonly late: boolean;
  phase: 'new' | 'running' | 'ended';
  /** The promise that `run` or `enqueue` gave. */
  wait?: Wait;
  /** The `result` that `enqueue` resolved with. */
  result?: Tracked;
  callerSignal?: AbortSignal | undefined;
  context?: TaskContext;
  /**
   * Whether a task that should come later started first, or the queue was reported idle. Either is right only if this
   * task had left the queue.
   */
  passedOver?: boolean;
  /**
   * True while the task's call is on the stack. Tasks that a spent time slice has deferred may then still start first.
   */
  arriving?: boolean;
  /** The calls that were on the stack when this call was made. This task may have joined the queue before theirs. */
  readonly inside: Entry[];
}

const outranks = (a: Entry, b: Entry) =>
  ((a.priority ?? 0) - (b.priority ?? 0) || (b.inside.includes(a) ? 0 : b.id - a.id)) > 0;
const outcomeOf = ({ wait, result }: Entry) => result ?? wait!.result;

function queueSystem(runner: InvariantRunner, setup: Setup): SystemUnderTest<Command> {
  const { rate, capacity = 1024 } = setup;
  let { concurrency } = setup;
  const limiter = rate && new RateLimiter(rate);
  const source = new PauseTokenSource();
  const queue = new TaskQueue({
    concurrency,
    capacity: setup.capacity,
    rateLimiter: limiter,
    pause: source.token,
  });
  const completion = track(queue.completion);
  const gates = new Gates();
  const entries: Entry[] = [];
  const idleCalls: Wait[] = [];
  const dueIdleCalls = new Set<Wait>();
  const pauses: Tracked[] = [];
  const stops: Tracked[] = [];
  /** For each start, the end of the last window that it counts in. */
  const spent: { until: number }[] = [];
  let stopping = false;
  let abortsAt = Infinity;

  const now = () => performance.now();
  const running = () => entries.filter(({ phase }) => phase === 'running');
  const backlog = () => entries.filter((one) => one.phase === 'new' && outcomeOf(one).status === 'pending');
  const rateLeft = () => (rate?.limit ?? Infinity) - spent.filter(({ until }) => until > now()).length;
  const paused = () => source.isPauseRequested && !stopping;

  function perform(entry: Entry, context: TaskContext) {
    runner.expect(entry.phase === 'new' && !entry.late, 'a task ran twice, or came after the stop');
    runner.expect(!entry.callerSignal?.aborted, 'a task started after its signal aborted');
    runner.expect(!entry.wait || outcomeOf(entry).status !== 'rejected', 'a rejected task started');
    runner.expect(!entry.passedOver, 'a task was overtaken');
    // Tasks that a spent time slice has put off start just before a change of concurrency, or an abort.
    runner.expect(running().length < queue.concurrency, 'the concurrency was exceeded');
    runner.expect(rateLeft() > 0, 'the rate was exceeded');
    runner.expect(!paused(), 'a task started during a pause');
    for (const other of entries) {
      if (other.phase === 'new' && !other.arriving && outranks(other, entry)) other.passedOver = true;
    }
    Object.assign(entry, { phase: 'running', context });
    const start = { until: rate?.countFrom === 'start' ? now() + rate.interval : Infinity };
    spent.push(start);
    if (entry.spawns) add({ ...entry, spawns: false, signal: undefined, timeout: undefined });

    return gates.after(entry.plan.duration, () => {
      entry.phase = 'ended';
      if (rate?.countFrom === 'finish') start.until = now() + rate.interval;
      if (entry.plan.fails) throw entry.id;
      return entry.id;
    });
  }

  function add({ kind, operation, priority, plan, spawns, signal, timeout }: Submission) {
    const submission = { kind, operation, priority, plan, spawns, signal, timeout };
    const late = stopping && queue.stats().state !== 'running';
    const inside = entries.filter(({ arriving }) => arriving);
    const entry: Entry = { ...submission, id: entries.length, late, phase: 'new', arriving: true, inside };
    entries.push(entry);
    const task = (context: TaskContext) => perform(entry, context);
    entry.wait = runner.wait<unknown>(entry, (limits) => {
      entry.callerSignal = limits.signal;
      if (operation === 'run') return queue.run(task, { ...limits, priority });
      return queue
        .enqueue(task, { ...limits, priority })
        .then(({ result }) => (entry.result = track(result)));
    });
    entry.arriving = false;
  }

  /** Returns the check for a call that waits until the tasks submitted so far are gone. */
  function outlasting() {
    const earlier = [...entries];
    return () => {
      for (const entry of earlier) {
        runner.expect(entry.phase !== 'running', 'idle or stop resolved while a task ran');
        entry.passedOver ||= entry.phase === 'new';
      }
    };
  }

  function stop(options: Parameters<typeof queue.stop>[0] & object) {
    stopping = true;
    abortsAt = Math.min(abortsAt, abortTime(options));
    stops.push(track(queue.stop(options).then(outlasting())));
  }

  function checkOutcome(entry: Entry) {
    const { id, phase, plan, late, wait, result, callerSignal, context } = entry;
    const outcome = outcomeOf(entry);
    const cancelled = callerSignal?.aborted === true;
    const gaveUp = result ? cancelled && result.error === callerSignal.reason : wait!.gaveUp();
    ok(outcome.status !== 'pending' || !(cancelled || late || entry.passedOver), 'a task should have left');
    if (phase === 'new') {
      const stopped = outcome.error instanceof StoppedError && (late || now() >= abortsAt);
      ok(outcome.status === 'pending' || gaveUp || stopped, 'a task was dropped for no reason');
      ok(outcome.status !== 'pending' || now() <= abortsAt, 'a task outlasted an abort');
      return;
    }
    ok(entry.operation === 'run' || result, 'a task ran though its enqueue did not resolve');
    if (phase === 'running') {
      ok(gaveUp || outcome.status === 'pending', 'a result came before its task ended');
      runner.allowListenerOn(callerSignal);
      if (now() !== abortsAt)
        same(context!.signal.aborted, gaveUp || now() > abortsAt, "a task's signal is wrong");
    } else if (!gaveUp) {
      same(outcome, plan.fails ? { status: 'rejected', error: id } : { status: 'resolved', value: id });
    }
  }

  function checkRoom(waiting: Entry[]) {
    const blocked = waiting.filter(({ operation, result }) => operation === 'enqueue' && !result);
    const admitted = waiting.filter(({ result }) => result);
    ok(admitted.length <= capacity, 'enqueue resolved with no room');
    ok(blocked.length <= Math.max(0, waiting.length - capacity), 'enqueue waits though there is room');
    ok(
      !blocked.some((one) => admitted.some((other) => one.id < other.id && outranks(one, other))),
      'an enqueue was overtaken in the wait for room',
    );
    const { state, ...counts } = queue.stats();
    same(state === 'running', !stopping);
    same(counts, {
      concurrency,
      capacity,
      running: running().length,
      queued: Math.min(capacity, waiting.length),
      waiting: waiting.length - admitted.length + idleCalls.filter(isPending).length,
      refused: 0,
    });
  }

  return {
    flushesEachMs: true,
    apply(next) {
      if (queue.stats().running === 0 && entries.every(({ phase }) => phase === 'ended')) {
        for (const idleCall of idleCalls) dueIdleCalls.add(idleCall);
      }
      switch (next.kind) {
        case 'submit':
          return add(next);
        case 'release':
          return gates.release(next.which);
        case 'idle':
          return void idleCalls.push(runner.wait(next, (limits) => queue.idle(limits).then(outlasting())));
        case 'resize':
          concurrency = next.to;
          queue.concurrency = next.to;
          return;
        case 'pause':
          return void pauses.push(track(source.pause()));
        case 'resume':
          return source.resume();
        case 'spendRate':
          if (limiter?.tryAcquire()) spent.push({ until: now() + rate!.interval });
          return;
        case 'stop':
          return stop({ mode: next.mode, gracePeriod: next.gracePeriod });
      }
    },
    checkAfterFlush() {
      const waiting = backlog();
      const active = running().length;
      entries.forEach(checkOutcome);
      checkRoom(waiting);
      ok(waiting.length === 0 || active >= concurrency || paused() || rateLeft() === 0, 'a task could start');
      if (limiter) same(limiter.stats().available, rateLeft(), 'rate was spent on no task');
      same(source.stats().running, active, 'the pause token miscounts the tasks');
      ok(idleCalls.every(({ result, gaveUp }) => result.status !== 'rejected' || gaveUp()));
      ok(![...dueIdleCalls].some(isPending), 'idle missed a moment with no task');
      if (active + waiting.length > 0) return;
      ok(!idleCalls.some(isPending), 'idle waits for nothing');
      ok(
        stops.every(({ status }) => status === 'resolved'),
        'stop waits for nothing',
      );
      ok(!pauses.some(({ status }) => status === 'pending'), 'a pause waits for nothing');
    },
    async end() {
      stop({});
      await runner.drain(
        () => completion.status === 'pending',
        () => (gates.size > 0 ? gates.releaseAll() : runner.advance(1)),
      );
      same([completion.status, queue.stats().state], ['resolved', 'stopped']);
      same(
        [backlog().length, source.stats().waiting, limiter?.stats().waiting ?? 0],
        [0, 0, 0],
        'a waiter is left',
      );
    },
  };
}

test('a TaskQueue starts tasks in order of priority and arrival, as soon as its concurrency and its pause allow', async () => {
  await fc.assert(
    fc.asyncProperty(setupsOf(fc.constant(undefined)), stepsOf(commands), (setup, steps) =>
      InvariantRunner.run(steps, (runner) => queueSystem(runner, setup)),
    ),
    settings,
  );
});

test('a TaskQueue with a rate limiter starts tasks in order, and spends the rate only on tasks that start', async () => {
  await fc.assert(
    fc.asyncProperty(setupsOf(rates), stepsOf(commands), (setup, steps) =>
      InvariantRunner.run(steps, (runner) => queueSystem(runner, setup)),
    ),
    settings,
  );
});

// Random sequences seldom land in the few microtasks between the end of a task and the reuse of its slot.
const plainSubmission = { kind: 'submit', spawns: false, signal: undefined, timeout: undefined } as const;
const runOf = (duration: CallPlan['duration'], priority = 0): Submission => ({
  ...plainSubmission,
  operation: 'run',
  priority,
  plan: { duration, fails: false },
});
const handovers = fc.record({
  duration: fc.constantFrom<CallPlan['duration']>('sync', 0, 1),
  count: fc.constantFrom(1, 2, 3, 5),
});
const single: Setup = { concurrency: 1, capacity: 0, rate: undefined };

test('idle resolves even if the queue is empty for only a few microtasks between two tasks', async () => {
  await fc.assert(
    fc.asyncProperty(handovers, ({ duration, count }) =>
      InvariantRunner.run<Command>(
        [
          runOf(duration),
          { kind: 'idle', signal: undefined, timeout: undefined },
          { kind: 'microtasks', count },
          runOf('gated'),
        ],
        (runner) => queueSystem(runner, single),
      ),
    ),
    settings,
  );
});

test('an enqueue with a timeout of 0 does not keep waiting when a slot passes from one task to another', async () => {
  await fc.assert(
    fc.asyncProperty(handovers, ({ duration, count }) =>
      InvariantRunner.run<Command>(
        [
          runOf(duration),
          { kind: 'microtasks', count },
          { ...runOf('sync'), operation: 'enqueue', timeout: 0 },
          runOf('gated', 1),
          { kind: 'advance', ms: 2 },
          { kind: 'flush' },
        ],
        (runner) => queueSystem(runner, single),
      ),
    ),
    settings,
  );
});
