import { expect, it } from 'vitest';
import { runExample } from '../support/process.js';

it('finds the bug in the consumer that crashes between two writes, and passes the consumer with a transaction', async () => {
  const { code, stdout, stderr } = await runExample('crash-recovery');
  expect([code, stderr]).toEqual([0, '']);
  expect(stdout).toMatch(/credited twice[^]*consumer crashes[^]*db\.isApplied\("p\d"\) returns false/);
  expect(stdout).toMatch(/[1-9]\d* of them had a crash between a payment[^]*All of them pass/);
});
