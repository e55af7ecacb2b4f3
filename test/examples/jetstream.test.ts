import { expect, it } from 'vitest';
import { runExample } from '../support/process.js';

// compat/nats/example.test.js runs it with a server.
it('jetstream runs in memory when it is given no server', async () => {
  expect(await runExample('jetstream')).toEqual({
    code: 0,
    stdout: 'Saved 150 orders, retried 8 and discarded 1.\n',
    stderr: '',
  });
});
