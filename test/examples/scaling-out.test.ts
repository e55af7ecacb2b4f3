import { expect, it, vi } from 'vitest';
import { folderWith, runExample } from '../support/process.js';

it('threads gives one answer on one thread and on two, and passes an abort on to them', async () => {
  const { code, stdout, stderr } = await runExample('threads', '1000000');
  expect([code, stderr]).toEqual([0, '']);
  expect(stdout).toMatch(
    /^1 thread\(s\): 78498 primes.*\n2 thread\(s\): 78498 primes.*\nSpeed-up: [\d.]+×\n.*ends in: timeout\n$/,
  );
});

// compat/jetstream.test.js runs it with the server.
it('jetstream says how to get its server', async () => {
  vi.stubEnv('PATH', folderWith({}));
  const result = runExample('jetstream');
  vi.unstubAllEnvs();
  expect(await result).toEqual({
    code: 1,
    stdout: '',
    stderr: expect.stringMatching(/^This example needs nats-server.*apt-get install.*\n$/),
  });
});
