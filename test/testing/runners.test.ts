import { expect, it } from 'vitest';
import { runModule } from '../support/process.js';

it('works under node:test', async () => {
  const { code, stdout } = await runModule(
    `
      import { test } from 'node:test';
      import { Channel, sleep } from 'millrace';
      import { explore } from 'millrace/testing';
      test('passes', () => explore(() => sleep(3_600_000)));
      test('deadlocks', () => explore(() => new Channel({ name: 'jobs' }).receive()));`,
    '--test-reporter=tap',
  );
  expect(code).toBe(1);
  expect(stdout).toMatch(/\nok 1 - passes[^]*\nnot ok 2 - deadlocks[^]*receive on "jobs"/);
});
