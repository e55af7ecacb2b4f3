// A client for a model API, with no queue, counter or timer of its own.
import {
  Batcher,
  CircuitBreaker,
  CircuitOpenError,
  parseRetryAfter,
  RateLimiter,
  retry,
  SingleFlight,
  type WaitOptions,
} from 'millrace';
import { LIMITS, wordsOf } from './server.js';

/** What an answer may cost. It is reserved before the call, and what was not used is refunded. */
const MAX_ANSWER = 150;

export function connect(url: string, log: (line: string) => void) {
  // Counted from the finish, because a request reaches the server some unknown time after it starts.
  const per = { interval: LIMITS.interval, countFrom: 'finish' } as const;
  const requests = new RateLimiter({ name: 'requests', limit: LIMITS.requests, ...per });
  const tokens = new RateLimiter({ name: 'tokens', limit: LIMITS.tokens, ...per });
  const breaker = new CircuitBreaker({
    name: 'model API',
    threshold: 3,
    cooldown: 300,
    onChange: (state) => log(`the breaker is ${state}`),
  });

  /** Resolves with the headers. `signal` goes on to cover the body. */
  async function post(path: string, body: object, estimate: number, options?: WaitOptions) {
    const send = async ({ signal }: { signal: AbortSignal }) => {
      const response = await fetch(url + path, { method: 'POST', body: JSON.stringify(body), signal });
      if (!response.ok) log(`${path} got ${response.status}`);
      // The limiter is shared, so this holds back every caller and not only this one.
      requests.pauseFor(parseRetryAfter(response.headers.get('Retry-After')) ?? 0);
      // One refund for each spend, so that the limiter can pair them. A refusal may have cost it all.
      tokens.refund(response.ok ? estimate - Number(response.headers.get('Tokens-Used')) : 0);
      return response;
    };
    const attempts = ({ signal }: { signal: AbortSignal }) =>
      retry(send, {
        attempts: 5,
        attemptTimeout: 10_000,
        backoff: { initial: 20, jitter: 0.5 },
        retryOnResult: ({ status }) => status === 429 || status >= 500,
        rateLimiter: [requests, { limiter: tokens, weight: estimate }],
        breaker,
        signal,
      });
    // An open breaker ends those attempts. This client would rather sit out a short outage than fail.
    const response = await retry(attempts, {
      ...options,
      retryOnError: (error) => error instanceof CircuitOpenError,
      backoff: (_, { error }) => (error as CircuitOpenError).retryAfter,
    });
    if (!response.ok) throw new Error(`${path} failed with status ${response.status}`);
    return response;
  }

  const weigh = (text: string) => wordsOf(text).length;
  const embeddings = new Batcher(
    async (texts: string[], { signal }) => {
      const response = await post('/embed', { texts }, weigh(texts.join(' ')), { signal });
      return (await response.json()) as number[][];
    },
    { name: 'embeddings', size: 20, maxWeight: LIMITS.tokens, weigh, key: (text) => text, concurrency: 4 },
  );
  const completions = new SingleFlight<string, string>({ name: 'completions' });
  const ask = (prompt: string, options?: WaitOptions) =>
    post('/complete', { prompt }, weigh(prompt) + MAX_ANSWER, options);

  return {
    embed: (text: string, options?: WaitOptions) => embeddings.call(text, options),
    complete: (prompt: string, options?: WaitOptions) =>
      completions.run(
        prompt,
        async ({ signal }) => (await (await ask(prompt, { signal })).text()).trim(),
        options,
      ),
    stream: async (prompt: string, options?: WaitOptions) =>
      (await ask(prompt, options)).body!.pipeThrough(new TextDecoderStream()),
    tokensLeft: () => tokens.stats().available,
    [Symbol.asyncDispose]: () => embeddings.stop(),
  };
}
