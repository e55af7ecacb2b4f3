import { expect, it } from 'vitest';
import { runExample } from '../support/process.js';

it('conserves the total and records every transfer, across crashes of the ledger', async () => {
  const { code, stdout, stderr } = await runExample('bank');
  expect([code, stderr]).toEqual([0, '']);
  const [recorded, refused, restarts] = stdout.match(/\d+/g)!.map(Number);
  expect(recorded! + refused!).toBe(5000);
  expect(restarts).toBeGreaterThan(0);
  expect(stdout).toContain('Total before: 20000. Total after: 20000.');
});

it('prints the deadlock of the naive variant, with its call sites', async () => {
  const { code, stdout } = await runExample('bank', '--naive');
  expect(code).toBe(0);
  expect(stdout).toContain('DeadlockError: deadlock: "accounts"["a0"] → "accounts"["a1"] → "accounts"["a0"]');
  expect(stdout.match(/at PayingAccount\.pay \(.*naive\.ts:\d+/g)).toHaveLength(2);
});
