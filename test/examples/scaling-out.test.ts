import { expect, it } from 'vitest';
import { runExample } from '../support/process.js';

it('threads gives one answer on one thread and on two, and passes an abort on to them', async () => {
  const { code, stdout, stderr } = await runExample('threads', '1000000');
  expect([code, stderr]).toEqual([0, '']);
  expect(stdout).toMatch(
    /^1 thread\(s\): 78498 primes.*\n2 thread\(s\): 78498 primes.*\nSpeed-up: [\d.]+×\n.*ends in: timeout\n$/,
  );
});

// compat/jetstream.test.js runs it with a server.
it('jetstream runs in memory when it is given no server', async () => {
  expect(await runExample('jetstream')).toEqual({
    code: 0,
    stdout: 'Saved 150 orders, retried 8 and discarded 1.\n',
    stderr: '',
  });
});
