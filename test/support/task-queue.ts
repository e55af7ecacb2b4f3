import { type SubmitOptions, TaskQueue, type TaskQueueOptions } from 'millrace';
import { flush, manual, track } from './async.js';

/** A queue named "q", whose tasks have one-letter ids and each run until `finish`. */
export function manualQueue(options?: TaskQueueOptions) {
  const errors: any[] = [];
  const queue = new TaskQueue({ name: 'q', onError: (error) => errors.push(error), ...options });
  const { fn, calls, inputs } = manual<string>();
  const run = (id: string, more?: SubmitOptions) =>
    track(queue.run((context) => fn(id, context), { id, ...more }));
  const enqueue = (id: string, more?: SubmitOptions) =>
    track(queue.enqueue((context) => fn(id, context), { id, ...more }));
  /** Runs a task, and returns a function that aborts the call. */
  const runAbortable = (id: string, more?: SubmitOptions) => {
    const controller = new AbortController();
    run(id, { ...more, signal: controller.signal });
    return () => controller.abort('left');
  };
  const finish = (id: string) => (calls[inputs().indexOf(id)]!.open(), flush());
  return { queue, run, enqueue, runAbortable, finish, calls, errors, started: () => inputs().join('') };
}
