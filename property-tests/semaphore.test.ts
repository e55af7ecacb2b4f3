import { deepStrictEqual as same, throws } from 'node:assert';
import fc from 'fast-check';
import { type Permit, Semaphore } from 'millrace';
import { test } from 'vitest';
import { useFakeTime } from '../test/support/async.js';
import {
  command,
  type CommandOf,
  pick,
  picks,
  Scenario,
  sequencesOf,
  signals,
  type Subject,
  timeouts,
} from './harness.js';
import { Call } from './models/call.js';
import { type Claim, SemaphoreModel } from './models/semaphore.js';
import { settings } from './settings.js';
import { behaviours, endings, Tasks } from './tasks.js';

useFakeTime();

const totals = fc.constantFrom(1, 2, 2, 3, 3, 4, 5, Infinity);
const weights = fc.constantFrom(undefined, undefined, 1, 1, 2, 2, 3, 4);

const commands = [
  command(20, 'acquire', { weight: weights, signal: signals, timeout: timeouts }),
  command(8, 'tryAcquire', { weight: weights }),
  command(28, 'run', { weight: weights, behaviour: behaviours, signal: signals, timeout: timeouts }),
  command(18, 'release', { which: picks, by: fc.constantFrom('release', 'dispose') }),
  command(4, 'releaseAgain', { which: picks }),
  command(16, 'finish', { which: picks, how: endings }),
  command(5, 'resize', { total: totals }),
  command(1, 'dispose'),
];
type Command = CommandOf<typeof commands>;

function semaphoreSubject(scenario: Scenario<Command>, total: number): Subject<Command> {
  const semaphore = new Semaphore(total);
  const model = new SemaphoreModel(total);
  const tasks = new Tasks();
  const held: { permit: Permit; claim: Claim }[] = [];
  const released: Permit[] = [];

  function keep(permit: Permit, claim: Claim) {
    held.push({ permit, claim });
    return 'permit';
  }

  function apply(next: Command): void {
    switch (next.kind) {
      case 'acquire': {
        const claim = { call: scenario.call(next), weight: next.weight ?? 1 };
        const acquired = semaphore.acquire({ ...claim.call.limits, weight: next.weight });
        scenario.pair(
          claim.call,
          acquired.then((permit) => keep(permit, claim)),
        );
        return model.claim(claim);
      }
      case 'tryAcquire': {
        const claim = { call: new Call({ timeout: 0 }), weight: next.weight ?? 1 };
        if (claim.weight > model.total) return throws(() => semaphore.tryAcquire(next.weight), RangeError);
        const permit = semaphore.tryAcquire(next.weight);
        if (permit) keep(permit, claim);
        model.claim(claim);
        return same(permit !== undefined, claim.call.outcome.status === 'resolved');
      }
      case 'run': {
        const call = scenario.call(next);
        const { work, run } = tasks.create(call, next.behaviour);
        scenario.pair(call, semaphore.run(run, { ...call.limits, weight: next.weight }));
        return model.claim({ call, weight: next.weight ?? 1, work });
      }
      case 'release': {
        const hold = pick(held, next.which);
        if (hold === undefined) return;
        held.splice(held.indexOf(hold), 1);
        released.push(hold.permit);
        if (next.by === 'release') hold.permit.release();
        else hold.permit[Symbol.dispose]();
        return model.release(hold.claim);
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
        refused: 0,
      });
      same(semaphore.available, available);
      tasks.check(model.started, flushed);
    },
    // Unless the sequence disposed it, every waiter that is left has to be served.
    async end() {
      await scenario.flush();
      while (held.length + tasks.open.length > 0) {
        apply({ kind: 'release', which: 0, by: 'release' });
        apply({ kind: 'finish', which: 0, how: 'return' });
        await scenario.flush();
      }
      same(semaphore.stats().held, 0, 'a permit never came back');
    },
  };
}

test('a Semaphore follows its model and leaves nothing behind', async () => {
  await fc.assert(
    fc.asyncProperty(totals, sequencesOf(commands), (total, sequence) =>
      new Scenario<Command>((scenario) => semaphoreSubject(scenario, total)).play(sequence),
    ),
    settings,
  );
});
