import assert from 'node:assert/strict';
import { it } from 'node:test';
import { startServer } from '../../scripts/nats-server.js';
import { root } from '../../scripts/tools.js';
import { exec } from '../consumer.js';

await it('jetstream does the same on a server as in memory, and leaves nothing for its next run', async (t) => {
  const server = await startServer();
  t.after(() => server.remove());
  const run = (...args) =>
    exec(root, process.execPath, '--import', 'tsx', 'examples/jetstream/main.ts', ...args);
  const inMemory = run();
  assert.match(inMemory, /^Saved 150 orders/);
  assert.deepEqual([run(server.address), run(server.address)], [inMemory, inMemory]);
});
