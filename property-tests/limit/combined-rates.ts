// Callers reach a few shared limiters by every door. The log of their starts decides what may be admitted, and what must.
import { deepStrictEqual as same, ok } from 'node:assert';
import fc from 'fast-check';
import { RateLimiter, retry, type TaskContext, TaskQueue } from 'millrace';
import { vi } from 'vitest';
import { Call, finishing, ticking, Work } from '../support/task-calls.js';
import { command, type CommandOf, type Sequence } from '../support/model-runner.js';
import {
  type Cost,
  explainsRefusal,
  fits,
  isHeldUp,
  isImpossible,
  Limiters,
  listings,
  meddling,
  specs,
} from '../support/rate-limiters.js';
import type { RateSpec } from '../support/rate-model.js';
import { type Cast, isPending, limited, Script, scriptsOf } from '../support/invariant-runner.js';
import { behaviours } from '../support/model-tasks.js';

const doors = fc.constantFrom('acquireAll', 'acquireAll', 'run', 'retry', 'queue');

const commands = [
  command(50, 'request', { door: doors, listing: listings, behaviour: behaviours, ...limited }),
  command(6, 'feint', { door: doors, listing: listings }),
  finishing(12),
  ticking(14),
  ...meddling,
];

type Command = CommandOf<typeof commands>;

/** A caller that leaves between its grant and its start, which chance seldom brings about. */
const feint = ({ door, listing }: Extract<Command, { kind: 'feint' }>): Sequence<Command> => [
  { kind: 'request', door, listing, behaviour: 'wait', signal: 'own', timeout: undefined },
  { kind: 'flush' },
  ...listing.map(({ which }) => ({ kind: 'refund' as const, which, weight: 5 as const })),
  { kind: 'abortOwn', which: 0 },
];

function cast(script: Script, given: RateSpec[]): Cast<Command> {
  const limiters = new Limiters(script, given);
  const queue = new TaskQueue({ concurrency: Infinity });
  const work = new Work();
  let open: { call: Call; cost: Cost; door: string }[] = [];
  let count = 0;

  return {
    punctual: true,
    apply(next) {
      if (next.kind === 'advance' || next.kind === 'feint') return;
      if (next.kind === 'finish') return work.finish(next);
      if (next.kind !== 'request') return limiters.apply(next);

      const { door, listing } = next;
      const { rate, cost } = limiters.rateOf(door === 'run' ? listing.slice(0, 1) : listing);
      const call = new Call(script, count++, next);
      const task = (context: TaskContext) => {
        limiters.start(cost);
        return call.perform(work, context, () => limiters.finish(cost));
      };
      const granted = () => {
        limiters.spend(cost);
        call.state = 'returned';
        return call.value;
      };
      open.push({ call, cost, door });
      call.make(
        ({ signal, timeout }) => {
          if (door === 'acquireAll') return RateLimiter.acquireAll(rate, { signal, timeout }).then(granted);
          if (door === 'queue') return queue.run(task, { signal, timeout, rateLimiter: rate });
          if (door === 'retry') return retry(task, { signal, timeout, attempts: 1, rateLimiter: rate });
          const [limiter, weight] = [...cost][0]!;
          return limiter.real.run(task, { signal, timeout, weight });
        },
        () => door === 'retry' && call.running,
      );
    },
    atRest() {
      for (const { call, cost, door } of open) {
        // A retry's caller waits for its attempt, whatever has become of the attempt's signal.
        if (door !== 'retry' || !call.running) call.check((error) => explainsRefusal(cost, error));
      }
      open = open.filter(({ call }) => call.running || isPending(call.wait));
      limiters.check();
      if (!open.some(({ call }) => isPending(call.wait)))
        same(vi.getTimerCount(), 0, 'a timer serves nobody');

      const waiting = open.filter(({ call }) => call.waiting);
      const costs = waiting.map(({ cost }) => cost);
      for (const { cost, door } of waiting) {
        ok(isHeldUp(cost, costs), 'a caller waits for no reason');
        // A queue asks for one task of a kind at a time, so it has yet to hear of the others.
        ok(door === 'queue' || !isImpossible(cost), 'a caller waits for what can never be granted');
      }
      if (waiting.some(({ door }) => door === 'queue')) return;
      ok(costs[0] === undefined || !fits(costs[0]), 'the oldest caller waits for a younger one');
      for (const limiter of limiters.all) {
        same(limiter.real.stats().waiting, costs.filter((cost) => cost.has(limiter)).length);
      }
    },
    end: () =>
      script.drain(
        () => open.length > 0,
        () => {
          work.finishAll();
          return script.advance(1);
        },
      ),
  };
}

export const rates = fc.asyncProperty(
  fc.array(specs, { minLength: 1, maxLength: 3 }),
  scriptsOf(commands),
  (given, steps) =>
    Script.play(
      steps.flatMap((step) => (step.kind === 'feint' ? feint(step) : [step])),
      (script) => cast(script, given),
    ),
);
