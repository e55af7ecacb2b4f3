// Checks a Semaphore against the model in semaphore-model.ts. Random acquires, runs, releases, resizes and aborts are
// applied to both, and their outcomes and statistics must agree after every command.
import { deepStrictEqual as same, throws } from 'node:assert';
import * as fc from 'fast-check';
import { type Permit, Semaphore } from 'millrace';
import { test, vi } from 'vitest';
import { gate, spendSlice, useFakeTime } from '../../test/support/async.js';
import {
  command,
  type CommandOf,
  pick,
  picks,
  ModelRunner,
  sequencesOf,
  signals,
  type SystemWithModel,
  timeouts,
} from '../support/model-runner.js';
import { Call } from '../support/call-model.js';
import { type Request, SemaphoreModel } from './semaphore-model.js';
import { settings } from '../support/settings.js';
import { behaviours, endings, ModelTasks } from '../support/model-tasks.js';

useFakeTime();

const totals = fc.constantFrom(1, 2, 2, 3, 3, 4, 5, Infinity);
const weights = fc.constantFrom(undefined, undefined, 1, 1, 2, 2, 3, 4);
const maxWaitings = fc.constantFrom(undefined, undefined, undefined, 0, 1, 2, 4);
const waitLimits = { signal: signals, timeout: timeouts };

const commands = [
  command(20, 'acquire', { weight: weights, ...waitLimits }),
  command(8, 'tryAcquire', { weight: weights }),
  command(28, 'run', {
    weight: weights,
    behaviour: behaviours,
    ...waitLimits,
    waitTimeout: timeouts,
    runTimeout: timeouts,
  }),
  command(18, 'release', { which: picks, by: fc.constantFrom('release', 'dispose') }),
  command(4, 'releaseAgain', { which: picks }),
  command(16, 'finish', { which: picks, how: endings }),
  command(5, 'resize', { total: totals }),
  command(1, 'dispose'),
];
type Command = CommandOf<typeof commands>;

function semaphoreWithModel(
  runner: ModelRunner<Command>,
  total: number,
  maxWaiting: number | undefined,
): SystemWithModel<Command> {
  const semaphore = new Semaphore(total, { maxWaiting });
  const model = new SemaphoreModel(total, maxWaiting ?? Infinity, runner.clock);
  const tasks = new ModelTasks();
  const held: { permit: Permit; request: Request }[] = [];
  const released: Permit[] = [];

  function keep(permit: Permit, request: Request) {
    held.push({ permit, request });
    return 'permit';
  }

  function apply(next: Command): void {
    switch (next.kind) {
      case 'acquire': {
        const { weight } = next;
        const request = { call: runner.call(next), weight: weight ?? 1 };
        const acquired = semaphore.acquire({ ...request.call.limits, weight });
        runner.pair(
          request.call,
          acquired.then((permit) => keep(permit, request)),
        );
        return model.request(request);
      }
      case 'tryAcquire': {
        const request = { call: new Call(), weight: next.weight ?? 1 };
        if (request.weight > model.total) return throws(() => semaphore.tryAcquire(next.weight), RangeError);
        const permit = semaphore.tryAcquire(next.weight);
        if (permit) keep(permit, request);
        return same(permit !== undefined, model.tryAcquire(request));
      }
      case 'run': {
        const { weight, waitTimeout, runTimeout } = next;
        const call = runner.call(next);
        const { work, run } = tasks.create(call, next.behaviour);
        runner.pair(call, semaphore.run(run, { ...call.limits, weight, waitTimeout, runTimeout }));
        return model.request({ call, weight: weight ?? 1, waitTimeout, runTimeout, work });
      }
      case 'release': {
        const hold = pick(held, next.which);
        if (hold === undefined) return;
        held.splice(held.indexOf(hold), 1);
        released.push(hold.permit);
        if (next.by === 'release') hold.permit.release();
        else hold.permit[Symbol.dispose]();
        return model.release(hold.request);
      }
      case 'releaseAgain':
        return pick(released, next.which)?.release();
      case 'finish':
        return tasks.finish(next.which, next.how);
      case 'resize':
        semaphore.resize(next.total);
        return model.resize(next.total);
      case 'dispose':
        semaphore[Symbol.dispose]();
        return model.dispose();
    }
  }

  return {
    apply,
    update: () => model.update(),
    endTick: () => model.endTick(),
    waiting: () => semaphore.stats().waiting,
    check(flushed) {
      const available = Math.max(0, model.total - model.held);
      same(semaphore.stats(), {
        permits: model.total,
        available,
        held: model.held,
        waiting: model.waiters.length,
        refused: model.refused,
      });
      same(semaphore.available, available);
      tasks.check(model.started, flushed);
    },
    // Unless the sequence disposed the semaphore, every waiter that is left has to be served.
    async end() {
      await runner.flush();
      while (held.length + tasks.open.length > 0) {
        apply({ kind: 'release', which: 0, by: 'release' });
        apply({ kind: 'finish', which: 0, how: 'return' });
        await runner.flush();
      }
      same(semaphore.stats().held, 0, 'a permit never came back');
    },
  };
}

test('a Semaphore behaves like its model, and leaves no permit, waiter or timer behind', async () => {
  await fc.assert(
    fc.asyncProperty(totals, maxWaitings, sequencesOf(commands), (total, maxWaiting, sequence) =>
      new ModelRunner<Command>((runner) => semaphoreWithModel(runner, total, maxWaiting)).run(sequence),
    ),
    settings,
  );
});

// A time slice is spent once millrace has used it up. Callers then resume only after the event loop has had a turn.
test.each(['return', 'wait'] as const)(
  'a timeout of 0 that comes due in a spent time slice rejects only a task that has not ended (the task will %s)',
  (how) => {
    const noLimits = { weight: undefined, signal: undefined, waitTimeout: undefined, runTimeout: undefined };
    return new ModelRunner<Command>((runner) => semaphoreWithModel(runner, 1, undefined)).run([
      { kind: 'run', behaviour: 'wait', ...noLimits, timeout: 0 },
      { kind: 'spendSlice' },
      ...(how === 'return' ? [{ kind: 'finish', which: 0, how } as const] : []),
      { kind: 'advance', ms: 0 },
    ]);
  },
);

test('a task that ended before its timeout of 0 came due succeeds, though the time slice is spent', async () => {
  const task = gate<string>();
  const result = new Semaphore(1).run(() => task.promise, { timeout: 0 });
  spendSlice();
  task.open('done');
  vi.advanceTimersByTime(0);
  same(await result, 'done');
});
