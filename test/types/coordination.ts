import {
  AsyncLazy,
  Batcher,
  Broadcast,
  Channel,
  outcome,
  RateLimiter,
  retry,
  scope,
  select,
  trySelect,
  waitUntil,
  withTimeout,
} from 'millrace';
import { typeOf } from './equal.js';

declare const maybe: Channel<boolean> | undefined;
const cases = {
  job: new Channel<number>(),
  news: new Broadcast<string>().subscribe(),
  logged: new Channel<string>().onSend(''),
  maybe,
  off: undefined,
};
const won = await select(cases, { timeout: 100, order: 'priority' });
typeOf(won.key).is<'job' | 'news' | 'logged' | 'maybe'>(true);
if (won.key === 'job' && !won.done) typeOf(won.value).is<number>(true);
if (won.key === 'news' && !won.done) typeOf(won.value).is<string>(true);
if (won.key === 'maybe' && !won.done) typeOf(won.value).is<boolean>(true);
if (won.key === 'logged') typeOf(won).is<{ key: 'logged' }>(true);
// @ts-expect-error the channel may be done
if (won.key === 'job') typeOf(won.value);
typeOf(trySelect(cases)).is<typeof won | undefined>(true);
// @ts-expect-error a promise is not a case
await select({ later: Promise.resolve(1) });
// @ts-expect-error a subscriber has no senders to limit
new Broadcast<string>().subscribe({ capacity: 1, maxWaiting: 1 });

const result = await outcome(async () => 1);
if (result.status === 'ok') typeOf(result.value).is<number>(true);
else typeOf(result.status).is<'failed' | 'cancelled' | 'timeout' | 'refused'>(true);
// @ts-expect-error only 'ok' has a value
typeOf(result.value);

typeOf(withTimeout(Promise.resolve(1), 5)).is<Promise<number>>(true);
typeOf(withTimeout(async () => 1, 5)).is<Promise<number>>(true);
typeOf(retry(async ({ attempt }) => attempt, { retryOnResult: (n) => n > 1 })).is<Promise<number>>(true);
typeOf(waitUntil(async () => ['a'].find(Boolean))).is<Promise<string>>(true);
typeOf(new AsyncLazy(async () => 1).get()).is<Promise<number>>(true);
typeOf(new RateLimiter({ limit: 1, interval: 1 }).tryAcquire()).is<boolean>(true);
typeOf(
  scope(async (s) => {
    typeOf(s.own(new Channel<number>())).is<Channel<number>>(true);
    return (await s.spawn(() => 1)) + (await s.start<number>(({ ready }) => ready(1)));
  }),
).is<Promise<number>>(true);

const names = new Batcher(async (ids: number[]) => new Map(ids.map((id) => [id, id ? 'name' : new Error()])));
typeOf(names.call(1)).is<Promise<string>>(true);
