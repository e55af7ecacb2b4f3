import { expect, it } from 'vitest';
import { runExample } from '../support/process.js';

it('catches the lease that starts too late, and passes the correct lease through changes of leader', async () => {
  const { code, stdout, stderr } = await runExample('leader-lease');
  expect([code, stderr]).toEqual([0, '']);
  expect(stdout).toMatch(/\w+ and \w+ both lead[^]*ann +bob +cyd[^]*now leads/);
  expect(stdout).not.toMatch(/task \d/);
  expect(stdout).toMatch(/The leader changed in [1-9]\d+ of 200 runs[^]*never a second leader/);
}, 180_000);
