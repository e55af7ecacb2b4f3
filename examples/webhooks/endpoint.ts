// One endpoint of a tenant. It has a backlog and a breaker of its own, so a broken endpoint holds up no other.
import {
  Channel,
  CircuitBreaker,
  CircuitOpenError,
  parseRetryAfter,
  retry,
  type TaskContext,
} from 'millrace';
import { ATTEMPT_TIMEOUT, type TenantLimits } from './limits.js';

const BACKLOG = 50;

export interface Service {
  readonly limits: TenantLimits;
  /** Aborts when the service begins to shut down. */
  readonly draining: AbortSignal;
  readonly log: (line: string) => void;
}

export interface WebhookEvent {
  readonly id: string;
  readonly body: Buffer;
}

export function openEndpoint(tenant: string, url: URL, { limits, draining, log }: Service) {
  const backlog = new Channel<WebhookEvent>({ name: url.pathname, capacity: BACKLOG });
  const breaker = new CircuitBreaker({
    name: url.pathname,
    threshold: 3,
    cooldown: 1000,
    onChange: (state) => log(`the breaker of ${url.pathname} is ${state}`),
  });

  async function post({ id, body }: WebhookEvent, { signal }: TaskContext) {
    const headers = { 'Webhook-Id': id };
    const response = await fetch(url, {
      method: 'POST',
      headers,
      body: new Uint8Array(body),
      redirect: 'manual',
      signal,
    });
    // Only the headers matter. The request has to be over before the tenant's slot is given back.
    await response.body?.cancel();
    return response;
  }

  const attempt = (event: WebhookEvent, { signal }: TaskContext) =>
    retry((context) => post(event, context), {
      attempts: 5,
      attemptTimeout: ATTEMPT_TIMEOUT,
      backoff: { initial: 100, jitter: 0.5 },
      retryOnResult: ({ status }) => status === 429 || status >= 500,
      retryAfter: ({ result }) => parseRetryAfter(result?.headers.get('Retry-After')),
      acquire: (context) => limits.acquire(tenant, context),
      breaker,
      stopRetrying: draining,
      signal,
    });

  // An open breaker ends those attempts, and would fail the whole backlog in an instant. So we wait for its next probe.
  async function deliver(event: WebhookEvent, signal: AbortSignal) {
    const response = await retry((context) => attempt(event, context), {
      attempts: 10,
      retryOnError: (error) => error instanceof CircuitOpenError,
      retryAfter: ({ error }) => (error as CircuitOpenError).retryAfter,
      backoff: 0,
      stopRetrying: draining,
      signal,
    });
    if (!response.ok) throw new Error(`status ${response.status}`);
  }

  return {
    /** Returns false if the backlog is full, or the endpoint has been closed. */
    offer: (event: WebhookEvent) => !draining.aborted && backlog.trySend(event),
    close: () => backlog.close(),
    /** Delivers the events in order until the endpoint is closed. After an abort, it logs the remaining events as failed. */
    async run({ signal }: TaskContext) {
      for await (const event of backlog) {
        await deliver(event, signal).then(
          () => log(`delivered ${event.id} to ${url.pathname}`),
          (error: Error) => log(`failed ${event.id} to ${url.pathname}: ${error.message}`),
        );
      }
    },
  };
}
