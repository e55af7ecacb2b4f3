// Checks a PauseTokenSource that is shared by workers, actors and pipelines, under random pauses and resumes. The
// user's functions keep their own list of what is running, and the source must agree with that list.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { ActiveObject, PauseTokenSource, type PauseWorker, pipeline } from 'millrace';
import { test } from 'vitest';
import { gate, track, type Tracked, useFakeTime } from '../../test/support/async.js';
import { command, type CommandOf, pick, picks } from '../support/model-runner.js';
import {
  type SystemUnderTest,
  isPending,
  type WaitLimitChoices,
  waitLimits,
  InvariantRunner,
  stepsOf,
  type Wait,
} from '../support/invariant-runner.js';
import { settings } from '../support/settings.js';

useFakeTime();

const actions = fc.constantFrom('checkpoint', 'checkpoint', 'checkpoint', 'return', 'throw');
const actorIds = fc.nat(1);

const commands = [
  command(14, 'run', { eager: fc.boolean(), ...waitLimits }),
  command(10, 'ask', { actor: actorIds, ...waitLimits }),
  command(4, 'tell', { actor: actorIds, ...waitLimits }),
  command(1, 'stop', { actor: actorIds, mode: fc.constantFrom('drain', 'abort') }),
  command(4, 'pipeline', { length: fc.nat(4), concurrency: fc.constantFrom(1, 2), ...waitLimits }),
  command(35, 'step', { which: picks, action: actions, ...waitLimits }),
  command(10, 'stepAll'),
  command(18, 'pause', waitLimits),
  command(10, 'resume'),
  command(3, 'waitWhilePaused', waitLimits),
];

type Action = WaitLimitChoices & { action: 'checkpoint' | 'return' | 'throw' };
const CHECKPOINT: Action = { action: 'checkpoint', signal: undefined, timeout: undefined };

/** A section of user code, which runs until a command gives it its next action. */
interface Section {
  readonly owner: object;
  /**
   * True for the two documented exceptions to a pause: an actor that drains, and a worker whose `pauseIfRequested` was
   * cancelled.
   */
  readonly isExempt: boolean;
  readonly end: (action: Action) => void;
}

function pauseSystem(runner: InvariantRunner): SystemUnderTest<CommandOf<typeof commands>> {
  const source = new PauseTokenSource();
  const { token } = source;
  const running = new Set<Section>();
  const pauses: Wait[] = [];
  /** Only a pause may delay these calls, or else other work of the same `owner`. */
  const calls: { result: Tracked; owner?: object }[] = [];
  let resumes = 0;
  let confirmed = false;

  async function work(owner: object, isExempt: boolean) {
    runner.expect(isExempt || !confirmed, 'work ran during a confirmed pause');
    const { promise, open } = gate<Action>();
    const section = { owner, isExempt, end: open };
    running.add(section);
    const next = await promise;
    running.delete(section);
    if (next.action === 'throw') throw 'failed';
    return next;
  }

  function begin(owner: object, isExempt = false) {
    runner.expect(isExempt || !token.isPauseRequested, 'work started while a pause was requested');
    return work(owner, isExempt);
  }

  async function worker({ pauseIfRequested }: PauseWorker, owner: object, eager: boolean) {
    runner.expect(!token.isPauseRequested, 'a run started while a pause was requested');
    let next = eager ? CHECKPOINT : await work(owner, false);
    while (next.action === 'checkpoint') {
      let cancelled = false;
      try {
        await pauseIfRequested(runner.limits(next));
      } catch {
        cancelled = true;
      }
      next = await work(owner, cancelled);
    }
  }

  const actors = [0, 2].map((capacity) => {
    const actor: { draining: boolean; object: ActiveObject<void, unknown> } = {
      draining: false,
      object: new ActiveObject(() => begin(actor, actor.draining), { capacity, pause: token, onError() {} }),
    };
    return actor;
  });

  function* items(length: number) {
    for (let item = 0; item < length; item++) {
      runner.expect(!token.isPauseRequested, 'an item was pulled while a pause was requested');
      yield item;
    }
  }

  function pause(limits: object) {
    const before = resumes;
    const paused = source.pause(limits);
    return paused.then(
      () => {
        // The promise lags behind the confirmation, and a resume may have come in between.
        if (resumes !== before) return;
        confirmed = true;
        runner.expect(
          [...running].every(({ isExempt }) => isExempt),
          'a pause was confirmed while work ran',
        );
      },
      (error) => {
        if (error.code !== 'ERR_PAUSE_RESUMED' || resumes === before) throw error;
      },
    );
  }

  function resume() {
    resumes++;
    confirmed = false;
    source.resume();
  }

  return {
    apply(next) {
      const owner = {};
      switch (next.kind) {
        case 'run': {
          const run = runner.wait(next, (limits) => token.run((it) => worker(it, owner, next.eager), limits));
          return void calls.push({ ...run, owner });
        }
        case 'ask':
        case 'tell': {
          const actor = actors[next.actor]!;
          const sent = runner.wait(next, (limits) => actor.object[next.kind](undefined, limits));
          return void calls.push({ ...sent, owner: actor });
        }
        case 'stop': {
          const actor = actors[next.actor]!;
          actor.draining = next.mode === 'drain';
          return void calls.push({ result: track(actor.object.stop({ mode: next.mode })), owner: actor });
        }
        case 'pipeline': {
          const ended = pipeline(items(next.length), { ...runner.limits(next), pause: token })
            .map(() => begin(owner), { concurrency: next.concurrency })
            .forEach(() => begin(owner));
          return void calls.push({ result: track(ended), owner });
        }
        case 'step':
          return pick([...running], next.which)?.end(next);
        case 'stepAll':
          return running.forEach(({ end }) => end(CHECKPOINT));
        case 'pause':
          return void pauses.push(runner.wait(next, pause));
        case 'resume':
          return resume();
        case 'waitWhilePaused':
          return void calls.push(runner.wait(next, (limits) => token.waitWhilePaused(limits)));
      }
    },
    checkAfterFlush() {
      const unconfirmed = pauses.some(isPending);
      const requested = confirmed || unconfirmed;
      ok(!unconfirmed || running.size > 0, 'a pause that could be confirmed was not');
      ok(
        pauses.every(({ result, gaveUp }) => result.status !== 'rejected' || gaveUp()),
        'a pause was rejected for no reason',
      );
      same(
        { running: source.stats().running, requested: source.isPauseRequested, paused: source.isPaused },
        { running: running.size, requested, paused: requested && running.size === 0 },
      );
      if (requested) return;
      same(source.stats().waiting, 0, 'a waiter missed the resume');
      const busy = new Set<unknown>([...running].map(({ owner }) => owner));
      ok(
        calls.filter(isPending).every(({ owner }) => busy.has(owner)),
        'work is held up with no pause',
      );
    },
    async end() {
      await runner.flush();
      resume();
      await runner.drain(
        () => running.size > 0,
        () => running.forEach(({ end }) => end({ ...CHECKPOINT, action: 'return' })),
      );
    },
  };
}

test('nothing runs between a confirmed pause and its resume, and a pause is confirmed as soon as nothing runs', async () => {
  await fc.assert(
    fc.asyncProperty(stepsOf(commands), (steps) => InvariantRunner.run(steps, pauseSystem)),
    settings,
  );
});
