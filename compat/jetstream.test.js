import assert from 'node:assert/strict';
import { it } from 'node:test';
import { root } from '../scripts/tools.js';
import { exec } from './consumer.js';

await it('jetstream does every job though a worker is killed, and a slow worker holds a bounded number', (t) => {
  const stdout = exec(root, process.execPath, '--import', 'tsx', 'examples/jetstream/main.ts');
  t.diagnostic(stdout);
  const [beforeKill, mostHeld, done, jobs, redelivered] = stdout.match(/\d+/g).map(Number);
  assert.deepEqual([done, jobs], [200, 200]);
  assert.ok(beforeKill < jobs && redelivered > 0, 'the kill did not interrupt any job');
  // Twice the concurrency of each stage: 4, 1 and 1.
  assert.ok(mostHeld <= 12, `the slow worker held ${mostHeld} jobs`);
});
