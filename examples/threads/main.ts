// A CPU-bound stage on a pool of threads. The pipeline is the same as on one thread: only the stage's function changes.
import { outcome, pipeline, type WaitOptions } from 'millrace';
import { Piscina } from 'piscina';

const LIMIT = Number(process.argv[2] ?? 10_000_000);
const CHUNKS = 40;
const ROUNDS = 3;

interface Range {
  from: number;
  to: number;
}

function countPrimes(pool: Piscina<Range, number>, limit: number, options?: WaitOptions): Promise<number> {
  const edge = (index: number): number => Math.floor((limit * index) / CHUNKS);
  const ranges = Array.from({ length: CHUNKS }, (_, index) => ({ from: edge(index), to: edge(index + 1) }));
  return (
    pipeline(ranges, options)
      // With the signal, Piscina drops a queued task and terminates the thread of a running one.
      .map((range, { signal }) => pool.run(range, { signal }), {
        concurrency: 2 * pool.maxThreads,
        ordered: false,
      })
      .reduce((sum, count) => sum + count, 0)
  );
}

function startPool(threads: number): Piscina<Range, number> {
  const filename = new URL('primes.js', import.meta.url).href;
  return new Piscina({ filename, minThreads: threads, maxThreads: threads, execArgv: [] });
}

if (!Number.isSafeInteger(LIMIT) || LIMIT < 0) {
  console.error(`The limit must be a whole number, got "${process.argv[2]}"`);
  process.exit(2);
}

const runs = [1, 2].map((threads) => ({ pool: startPool(threads), primes: 0, best: Infinity }));
// In turns, and the best of each, because a shared machine's speed drifts.
for (let round = 0; round < ROUNDS; round++) {
  for (const run of runs) {
    const start = performance.now();
    run.primes = await countPrimes(run.pool, LIMIT);
    run.best = Math.min(run.best, performance.now() - start);
  }
}
for (const { pool, primes, best } of runs)
  console.log(`${pool.maxThreads} thread(s): ${primes} primes in ${Math.round(best)} ms`);
const [one, two] = runs as [(typeof runs)[0], (typeof runs)[0]];
console.log(`Speed-up: ${(one.best / two.best).toFixed(2)}×`);

// This much would take years, and a pipeline waits for its calls. So it ends only if the abort reaches the threads.
const { status } = await outcome(countPrimes(two.pool, 1e15, { timeout: 100 }));
console.log(`A run that is too long ends in: ${status}`);
await Promise.all(runs.map(({ pool }) => pool.destroy()));
