// Next.js calls this once as the server starts. It bundles this file apart from the routes.
import { RateLimiter } from 'millrace';

export function register() {
  globalThis.sharedLimiter ??= new RateLimiter({ limit: 10, interval: 1000 });
}
