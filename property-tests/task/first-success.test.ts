// Checks `firstSuccess` on random tasks. The model works out the whole race beforehand, from how long each task takes.
// The real start times, result and aborts must be the same.
import * as fc from 'fast-check';
import { firstSuccess, type TaskContext } from 'millrace';
import { expect, test, vi } from 'vitest';
import { flush, gate, range, track, useFakeTime } from '../../test/support/async.js';
import { settings } from '../support/settings.js';

useFakeTime();

/**
 * A task ignores its signal. Within one millisecond, a timer comes first, then the tasks end in order, and then comes
 * the abort.
 */
const plans = fc.record({
  tasks: fc.array(fc.record({ takes: fc.nat(5), succeeds: fc.constantFrom(false, false, true) }), {
    maxLength: 4,
  }),
  stagger: fc.constantFrom(0, 1, 3, Infinity),
  abortAt: fc.oneof(fc.constant(Infinity), fc.nat(8)),
});
type Plan = typeof plans extends fc.Arbitrary<infer T> ? T : never;

function modelOf({ tasks, stagger, abortAt }: Plan) {
  const runs: { id: number; start: number; end: number }[] = [];
  let winner: (typeof runs)[number] | undefined;
  let start = 0;
  let followsFailure = false;
  for (const [id, { takes, succeeds }] of tasks.entries()) {
    // A failure that would start this task comes too late if an earlier task has won in the same millisecond.
    const wonAt = winner?.end ?? Infinity;
    if (start > abortAt || start > wonAt || (start === wonAt && followsFailure) || start === Infinity) break;
    const run = { id, start, end: start + takes };
    runs.push(run);
    if (succeeds && run.end < wonAt) winner = run;
    followsFailure = !succeeds && takes < stagger;
    start += followsFailure ? takes : stagger;
  }
  const settlesAt = Math.max(0, ...runs.map(({ end }) => end));
  const isAborted = abortAt < settlesAt;
  const kept = isAborted ? undefined : winner?.id;
  const ids = runs.map(({ id }) => id);
  return {
    starts: runs.map((run) => run.start),
    settlesAt,
    outcome: isAborted ? 'abort' : (kept ?? ids),
    dropped: ids.filter((id) => tasks[id]!.succeeds && id !== kept),
    aborted: ids.map((id) => isAborted || abortAt === settlesAt || (kept !== undefined && id !== kept)),
  };
}

test('firstSuccess starts its tasks on time, waits for all of them, and accounts for every result', () =>
  fc.assert(
    fc.asyncProperty(plans, async (plan) => {
      vi.clearAllTimers();
      const controller = new AbortController();
      const runs: { start: number; signal: AbortSignal; work: ReturnType<typeof gate<number>> }[] = [];
      const dropped: number[] = [];
      let time = 0;
      const task = ({ signal }: TaskContext) => {
        const work = gate<number>();
        runs.push({ start: time, signal, work });
        return work.promise;
      };
      const result = track(
        firstSuccess(
          plan.tasks.map(() => task),
          { stagger: plan.stagger, signal: controller.signal, onDrop: (id) => dropped.push(id) },
        ),
      );

      for (time of range(30)) {
        if (time > 0) vi.advanceTimersByTime(1);
        for (const [id, { start, work }] of runs.entries()) {
          if (start + plan.tasks[id]!.takes !== time) continue;
          work[plan.tasks[id]!.succeeds ? 'open' : 'fail'](id);
          await flush();
        }
        if (time === plan.abortAt) controller.abort('abort');
        await flush();
        if (result.status !== 'pending') break;
      }

      expect({
        starts: runs.map(({ start }) => start),
        settlesAt: time,
        outcome: result.value ?? result.error.errors ?? result.error,
        dropped: dropped.sort((a, b) => a - b),
        aborted: runs.map(({ signal }) => signal.aborted),
      }).toEqual(modelOf(plan));
      expect(vi.getTimerCount()).toBe(0);
    }),
    settings,
  ));
