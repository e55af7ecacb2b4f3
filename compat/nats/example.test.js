import assert from 'node:assert/strict';
import { it } from 'node:test';
import { startServer } from '../../scripts/nats-server.js';
import { root } from '../../scripts/tools.js';
import { exec } from '../user-project.js';
import { describeOnEachServer } from './versions.js';

const run = (...args) =>
  exec(root, process.execPath, '--import', 'tsx', 'examples/jetstream/main.ts', ...args);

await describeOnEachServer('the jetstream example', {}, ({ program }) => {
  void it('prints the same as in memory, and leaves no message for its next run', async (t) => {
    const server = await startServer({ program });
    t.after(() => server.remove());
    const inMemory = run();
    assert.match(inMemory, /^Saved 150 orders/);
    assert.deepEqual([run(server.address), run(server.address)], [inMemory, inMemory]);
  });
});
