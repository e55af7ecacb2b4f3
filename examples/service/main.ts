// A service that starts in order, and stops in the reverse order on SIGINT or SIGTERM.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { ActiveObject, every, scope, sleep, waitUntil } from 'millrace';

await scope(async (s) => {
  for (const name of ['SIGINT', 'SIGTERM']) {
    process.on(name, () => {
      console.log(`${name}: shutting down`);
      s.cancel();
    });
  }

  // Owned things are disposed after the tasks have ended, last first: the journal drains, then the store closes.
  const store = s.own({ warm: false, [Symbol.dispose]: () => console.log('store closed') });
  const journal = s.own(
    new ActiveObject(async (line: string) => {
      await sleep(20); // stands for a write to the store
      console.log(`journal: ${line}`);
    }),
  );
  void s.spawn(async ({ signal }) => {
    await sleep(100, { signal });
    store.warm = true;
  });

  const port = await s.start<number>(async ({ signal, ready }) => {
    const server = createServer((_, response) => response.writeHead(store.warm ? 200 : 503).end());
    await once(server.listen(0, '127.0.0.1'), 'listening');
    try {
      ready((server.address() as AddressInfo).port);
      await sleep(Infinity, { signal });
    } finally {
      await server[Symbol.asyncDispose]();
      console.log('server closed');
      await journal.tell('stopped');
    }
  });
  const url = `http://127.0.0.1:${port}`;
  console.log(`ready on ${url}`);

  await waitUntil(async ({ signal }) => (await fetch(url, { signal })).ok, {
    interval: 30,
    timeout: 10_000,
    signal: s.signal,
  });
  console.log('healthy');

  // The next tick is asked for only after this beat is written, so beats never overlap.
  for await (const beat of every(200, { signal: s.signal })) await journal.ask(`heartbeat ${beat}`);
});
console.log('bye');
