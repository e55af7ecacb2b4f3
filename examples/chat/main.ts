// A chat server with an actor for each room. Ctrl-C or SIGTERM drains it.
import { once } from 'node:events';
import { sleep } from 'millrace';
import { startChat } from './server.js';

const port = Number(process.argv[2] ?? 0);
if (!Number.isInteger(port) || port < 0 || port > 65_535) {
  console.error('Usage: main.ts [port]');
  process.exit(2);
}

const stopping = new AbortController();
for (const name of ['SIGINT', 'SIGTERM']) process.on(name, () => stopping.abort());

await using chat = await startChat({
  port,
  // It stands for a database.
  save: (_room, _line, signal) => sleep(2, { signal }),
  tick: 10_000,
  idleKick: 120_000,
  idleTimeout: 30_000,
  gracePeriod: 1000,
});
console.log(
  `Join ws://127.0.0.1:${chat.port}/rooms/lobby?name=you, and see http://127.0.0.1:${chat.port}/metrics`,
);
if (!stopping.signal.aborted) await once(stopping.signal, 'abort');
console.log('Draining');
