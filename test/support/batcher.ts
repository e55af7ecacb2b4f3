import { Batcher, type BatcherOptions, type RunOptions } from 'millrace';
import { flush, manual, track } from './async.js';

/** A Batcher whose batches each run until `finish`, which resolves each input with its negative. */
export function manualBatcher(options?: BatcherOptions<number>) {
  const { fn, calls, inputs } = manual<number[]>();
  const batcher = new Batcher<number, number>(fn, options);
  const call = (input: number, more?: RunOptions) => track(batcher.call(input, more));
  const finish = (index: number) => (calls[index]!.open(calls[index]!.input.map((input) => -input)), flush());
  /** Makes a call, and gives the function that cancels it. */
  const cancellable = (input: number) => {
    const controller = new AbortController();
    call(input, { signal: controller.signal });
    return () => controller.abort();
  };
  return { batcher, call, calls, cancellable, finish, inputs };
}
