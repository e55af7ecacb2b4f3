import type { Run } from './run.js';
import { END, NONE } from './stage.js';

/** Runs a pipeline to its end, and gives the items that its last stage hands on. */
export function collect(run: Run, verb: string): Promise<unknown[]> {
  let items: unknown[] = [];
  const result = run.waiters.park<unknown[]>(run, verb, undefined);
  const { last } = run;
  const wake = (): void => {
    for (let item = last.take(); item !== NONE; item = last.take()) {
      if (item === END) return run.complete(last.ending);
      items.push(item);
    }
    last.refill();
  };
  run.attach({
    wake,
    finished(failure) {
      if (failure === undefined) run.waiters.grantAll(items);
      else run.waiters.failAll(() => failure.error);
      // The pipeline keeps its latest run, for `stats`.
      items = [];
    },
  });
  wake();
  return result;
}
