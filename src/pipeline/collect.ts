import type { Run } from './run.js';

/** Runs a pipeline to its end, and gives the items that its last stage hands on. */
export function collect(run: Run, verb: string): Promise<unknown[]> {
  let items: unknown[] = [];
  const result = run.waiters.park<unknown[]>(run, verb, undefined);
  const { last } = run;
  const wake = (): void => {
    while (last.poll()) items.push(last.take());
    if (last.finished) run.complete(last.ending);
    else last.refill();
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
