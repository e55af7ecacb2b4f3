// A Worker. Each path is one thing that a request may do to the state that all of them share.
import { Channel, pipeline } from 'millrace';
import { smoke } from '../smoke.js';

/** Does more than a time slice holds: by the clock, or by count where that stands still. */
function spendSlice() {
  const [channel, end] = [new Channel({ capacity: Infinity }), performance.now() + 8];
  while (channel.size < 60_000 && performance.now() < end) void channel.send(1);
  for (let count = 0; count < 32; count++) void channel.send(1);
  return channel.send(1);
}

// Timers are refused here.
await spendSlice();
let meeting;

const ROUTES = {
  async smoke({ ORIGIN }) {
    const hooks = await import('node:async_hooks').catch(() => undefined);
    return smoke({
      origin: ORIGIN,
      AsyncLocalStorage: hooks?.AsyncLocalStorage,
      collect: () => globalThis.gc(),
    });
  },
  open: () => new Channel({ capacity: 1 }).send(1),
  leave: () => void spendSlice(),
  spend: spendSlice,
  /** Only a deployed Worker's clock stands still while code runs. */
  async frozen() {
    const time = performance.now();
    performance.now = () => time;
    try {
      const [channel, signal] = [new Channel({ capacity: 1 }), AbortSignal.timeout(5)];
      for (;;) await Promise.all([channel.send(1, { signal }), channel.receive()]);
    } catch (error) {
      return error.name;
    } finally {
      delete performance.now;
    }
  },
  /** Spends a slice before each read. A body refuses to be read from any request but its own. */
  async read({ ORIGIN }) {
    const responses = await Promise.all(Array.from({ length: 10 }, () => fetch(`${ORIGIN}/endless`)));
    const chunks = await pipeline(responses)
      .map((response) => (void spendSlice(), response.body.getReader()))
      .map((reader) => reader.read().finally(() => reader.cancel()))
      .toArray();
    return chunks.length;
  },
  async wait() {
    meeting = new Channel();
    return meeting.receive({ timeout: 10_000 });
  },
  /** Serves the request that waits while the slice is spent, and ends at once. */
  serve() {
    void spendSlice();
    return meeting?.trySend('served') ?? false;
  },
};

export default {
  fetch: async (request, env) =>
    Response.json((await ROUTES[new URL(request.url).pathname.slice(1)](env)) ?? null),
};
