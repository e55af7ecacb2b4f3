import { Pool, type PoolOptions } from 'millrace';
import { manual } from './async.js';

/** A pool whose resources are 1, 2, 3… Its `create` is async, and `destroyed` lists the destroyed resources. */
export function numberPool(options?: PoolOptions<number>) {
  let made = 0;
  const destroyed: number[] = [];
  const pool = new Pool(async () => ++made, { destroy: (value) => destroyed.push(value), ...options });
  return { pool, destroyed, made: () => made };
}

/** A pool whose creations each ignore their signal, and run until the test ends them through `calls`. */
export function manualPool(options?: PoolOptions<unknown>) {
  const { fn, calls } = manual();
  return { pool: new Pool((context) => fn(undefined, context), options), calls };
}
