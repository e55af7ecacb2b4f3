// A SingleFlight. Each key has at most one run, and a list of the callers that wait for the next.
import { deepStrictEqual as same, ok } from 'node:assert';
import fc from 'fast-check';
import { SingleFlight, type TaskContext } from 'millrace';
import { finishing, Work } from '../calls.js';
import { command, type CommandOf } from '../harness.js';
import { type Cast, isPending, limited, Script, scriptsOf } from '../script.js';
import { behaviours } from '../tasks.js';
import { Caller, isWanted } from './callers.js';

const KEYS = ['a', undefined, NaN];

const commands = [
  command(45, 'run', { key: fc.constantFrom(0, 0, 0, 1, 2), behaviour: behaviours, ...limited }),
  finishing(15),
];

interface Run {
  readonly key: number;
  readonly callers: Caller[];
  readonly signal: AbortSignal;
  running: boolean;
  error?: string;
}

function cast(script: Script): Cast<CommandOf<typeof commands>> {
  const reported: unknown[] = [];
  const flights = new SingleFlight({ onError: (error) => void reported.push(error) });
  const work = new Work();
  const lines = KEYS.map((): Caller[] => []);
  const runs: Run[] = [];
  let open: Caller[] = [];
  let count = 0;

  const runOf = (key: number) => runs.find((run) => run.key === key && run.running);

  return {
    punctual: true,
    apply(next) {
      if (next.kind === 'finish') return work.finish(next);
      const { key } = next;
      const [value, error] = [`result ${count}`, `failure ${count++}`];
      const caller = new Caller();
      const task = ({ signal }: TaskContext) => {
        const callers = lines[key]!.splice(0).filter((one) => !one.gone);
        script.expect(runOf(key) === undefined, 'two tasks of one key overlap');
        script.expect(callers[0] === caller, 'the task is not that of the first caller in line');
        for (const one of callers) one.served = true;
        const run: Run = { key, callers, signal, running: true };
        runs.push(run);
        return work.perform(next.behaviour, value, error, (succeeds) => {
          run.running = false;
          if (!succeeds) run.error = error;
          for (const one of callers)
            one.due = succeeds
              ? { status: 'resolved', outcome: value }
              : { status: 'rejected', outcome: error };
        });
      };
      const join = () => {
        const run = runOf(key);
        (run && isWanted(run) ? run.callers : lines[key]!).push(caller);
      };
      open.push(caller);
      caller.call(script, next, join, (limits) => flights.run(KEYS[key], task, limits));
    },
    atRest() {
      for (const caller of open) caller.check();
      open = open.filter(({ wait }) => isPending(wait));
      for (const [key, callers] of lines.entries()) {
        ok(!isWanted({ callers }) || runOf(key), 'a caller waits while its key is free');
      }
      for (const { signal, callers } of runs) {
        const unwanted = callers.every((caller) => caller.indifferent);
        same(signal.aborted, unwanted, "a task's signal does not show whether it is wanted");
      }
      const unheard = runs.flatMap(({ callers, error }) =>
        error && callers.every(({ wait }) => wait.gaveUp()) ? [error] : [],
      );
      same([reported.length, new Set(reported)], [unheard.length, new Set(unheard)]);
      same(flights.stats(), { running: work.size, waiting: open.length });
    },
    end: () =>
      script.drain(
        () => work.size + open.length > 0,
        () => work.finishAll(),
      ),
  };
}

export const singleFlights = fc.asyncProperty(scriptsOf(commands), (steps) => Script.play(steps, cast));
