// Runs a program on the real event loop. `explore` models a process that never stalls, so we discard a run in which
// this process did stall. Only the timers decide whether the process stalled, and never the run's outcome.
import { createHook } from 'node:async_hooks';
import { setImmediate as turn } from 'node:timers/promises';
import { afterDeferredCallers } from '../../src/core/schedule/time-slice.js';
import { perform, type Program, type Reply } from './programs.js';

/** The model has a timer up to 2 ms late, by a clock of whole milliseconds. */
const LATEST_MS = 1;
const LONGEST_CODE_MS = 0.5;
const SLICE_MS = 5;

const realNow = performance.now.bind(performance);
let skipped = 0;

/** Like a client that pipelines its calls on one socket: one callback answers every call that is waiting. */
function pipelinedReplies(): Reply {
  const waiting: (() => void)[] = [];
  const answerAll = () => waiting.splice(0).forEach((resolve) => resolve());
  return () =>
    new Promise((resolve) => {
      if (waiting.length === 0) setImmediate(answerAll);
      waiting.push(resolve);
    });
}

/** The outcome, or `undefined` after a stall. From the step numbered `spendAt`, the time slice is spent. */
export async function runForReal(program: Program, spendAt: number): Promise<string | undefined> {
  const dues = new Map<number, number>();
  let stalled = false;
  let since = 0;
  const hook = createHook({
    init(id, type, _, timer: { _idleTimeout?: number }) {
      if (type !== 'Timeout') return;
      stalled ||= realNow() - since > LONGEST_CODE_MS;
      dues.set(id, realNow() + timer._idleTimeout!);
    },
    before(id) {
      if (!dues.has(id)) return;
      since = realNow();
      let callersHeld = true;
      afterDeferredCallers(() => (callersHeld = false));
      stalled ||= since - dues.get(id)! > LATEST_MS || callersHeld;
    },
  });
  let steps = 0;
  performance.now = () => realNow() + skipped;
  await turn();
  await turn();
  hook.enable();
  since = realNow();
  try {
    const outcome = await perform(
      program,
      pipelinedReplies(),
      () => void (skipped += steps++ === spendAt ? SLICE_MS : 0),
    );
    return stalled ? undefined : outcome;
  } finally {
    hook.disable();
    Reflect.deleteProperty(performance, 'now');
  }
}
