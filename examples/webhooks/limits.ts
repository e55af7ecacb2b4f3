// The limits of each tenant. They live in this process, or in Redis if several copies of the service have to share them.
import { Redis } from 'ioredis';
import { KeyedLimiter, sleep } from 'millrace';
import { RateLimiterRedis, RateLimiterRes } from 'rate-limiter-flexible';
import { Semaphore } from 'redis-semaphore';

const CONCURRENCY = 2;
const PER_SECOND = 10;
export const ATTEMPT_TIMEOUT = 2000;

export interface TenantLimits extends Disposable {
  /** Waits until the tenant may make one more request. Dispose the result when that request has ended. */
  acquire(tenant: string, options: { signal: AbortSignal }): Promise<Disposable | AsyncDisposable>;
}

export const limitsInMemory = (): TenantLimits =>
  new KeyedLimiter<string>({ concurrency: CONCURRENCY, rate: { limit: PER_SECOND, interval: 1000 } });

const COMMAND_TIMEOUT = 500;
/**
 * A copy that is killed cannot give its slots back, so a slot expires. It must not expire while it is in use. So it lasts
 * longer than the two commands that come before a request, and the request itself.
 */
const SLOT_LIFETIME = 2 * COMMAND_TIMEOUT + ATTEMPT_TIMEOUT + 1000;

export async function limitsInRedis(address: string, log: (line: string) => void): Promise<TenantLimits> {
  // While Redis is away, a command fails promptly. That fails the attempt, so nothing is sent without a limit.
  const redis = new Redis(`redis://${address}`, {
    lazyConnect: true,
    enableOfflineQueue: false,
    maxRetriesPerRequest: 0,
    commandTimeout: COMMAND_TIMEOUT,
  });
  redis.on('error', (error: Error) => log(`Redis is away: ${error.message}`));
  redis.on('ready', () => log('Redis is ready'));
  // The listener has logged any failure, and the client goes on trying to connect.
  await redis.connect().catch(() => {});
  const rates = new RateLimiterRedis({ storeClient: redis, points: PER_SECOND, duration: 1 });

  async function takeSlot(tenant: string, signal: AbortSignal) {
    const slot = new Semaphore(redis, tenant, CONCURRENCY, {
      lockTimeout: SLOT_LIFETIME,
      refreshInterval: 0,
      acquireTimeout: Infinity,
    });
    await slot.acquire(signal);
    // A slot that we cannot give back will expire. That failure must not turn a delivery into a failed one.
    const release = () =>
      slot.release().catch((error: Error) => log(`a slot is left to expire: ${error.message}`));
    return { [Symbol.asyncDispose]: release };
  }

  // The rate is spent last, so that the request follows at once. If the rate is used up, we give the slot back before
  // we wait, or the slot could expire during the request.
  async function acquire(tenant: string, signal: AbortSignal) {
    for (;;) {
      const slot = await takeSlot(tenant, signal);
      try {
        await rates.consume(tenant);
        return slot;
      } catch (refusal) {
        await slot[Symbol.asyncDispose]();
        if (!(refusal instanceof RateLimiterRes)) throw refusal;
        await sleep(Math.max(1, refusal.msBeforeNext), { signal });
      }
    }
  }

  return {
    acquire: (tenant, { signal }) =>
      acquire(tenant, signal).catch((cause: Error) => {
        signal.throwIfAborted();
        throw new Error(`the limits in Redis cannot be reached (${cause.message})`, { cause });
      }),
    [Symbol.dispose]: () => redis.disconnect(),
  };
}
