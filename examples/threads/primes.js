// Runs in a worker thread. Plain JavaScript, so that the thread needs no TypeScript loader.

/** @param {{ from: number, to: number }} range */
export default function countPrimes({ from, to }) {
  let count = 0;
  for (let n = Math.max(from, 2); n < to; n++) {
    let divisor = 2;
    while (divisor * divisor <= n && n % divisor !== 0) divisor++;
    if (divisor * divisor > n) count++;
  }
  return count;
}
