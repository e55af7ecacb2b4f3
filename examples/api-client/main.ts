// Calls a flaky, rate-limited API without ever breaking its limit.
import { pipeline, RateLimiter, retry } from 'millrace';
import { startServer } from './server.js';

await using server = await startServer();

// Counted from the finish, because a request reaches the server some unknown time after it starts.
const rateLimiter = new RateLimiter({ name: 'api', limit: 3, interval: 1000, countFrom: 'finish' });

/** Retry-After is either seconds or a date. */
function retryAfter(response: Response): number {
  const header = response.headers.get('Retry-After') ?? '0';
  return Math.max(0, /^\d+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now() || 0);
}

async function get(path: string, signal: AbortSignal): Promise<unknown> {
  const { status, body } = await retry(
    async ({ signal }) => {
      const response = await fetch(server.url + path, { signal });
      // The limiter is shared, so this holds back every caller and not only this one.
      rateLimiter.pauseFor(retryAfter(response));
      return { status: response.status, body: await response.text() };
    },
    {
      attempts: 5,
      attemptTimeout: 10_000,
      backoff: { initial: 50, jitter: 0.5 },
      retryOnResult: ({ status }) => status === 429 || status >= 500,
      onRetry: ({ attempt, result }) =>
        console.log(`${path}: attempt ${attempt} got ${result?.status ?? 'no answer'}`),
      rateLimiter,
      signal,
    },
  );
  if (status !== 200) throw new Error(`${path} failed with status ${status}`);
  return JSON.parse(body);
}

await pipeline([1, 2, 3, 4, 5])
  .map((id, { signal }) => get(`/users/${id}`, signal), { concurrency: 5 })
  .forEach((user) => console.log('got', JSON.stringify(user)));

const { requests, overLimit, tooSoon } = server.seen;
console.log(
  `The server saw ${requests} requests: ${overLimit} over its limit, ${tooSoon} before its Retry-After.`,
);
