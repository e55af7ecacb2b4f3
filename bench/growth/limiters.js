import { RateLimiter } from '../millrace.js';

/** Longer than any timeout that a case lets pass. */
export const INTERVAL = 60_000;

/** A limiter of one start, which has been taken. */
export function spent(options) {
  const limiter = new RateLimiter({ limit: 1, interval: INTERVAL, ...options });
  limiter.tryAcquire();
  return limiter;
}

export const roomy = () => new RateLimiter({ limit: 1e9, interval: INTERVAL });
