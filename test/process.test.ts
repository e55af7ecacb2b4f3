// Behaviour of the built package that can be tested only in a separate process.
import { expect, it } from 'vitest';
import { runModule, startNode } from './support/process.js';

it('loads by require', async () => {
  const code = "require('millrace').pipeline([1, 2]).map((n) => n * 2).toArray().then(console.log)";
  expect(await startNode(['-e', code]).exited).toEqual({ code: 0, stdout: '[ 2, 4 ]\n', stderr: '' });
});

it('runs on the browser host', async () => {
  const code = `
    delete process.getBuiltinModule;
    const { ActiveObject, Channel } = await import('millrace');
    const channel = new Channel({ capacity: 1 });
    for (const end = performance.now() + 20; performance.now() < end; await channel.receive()) await channel.send(1);
    console.log(await new ActiveObject((n) => n + 1).ask(1));`;
  expect(await runModule(code, '--conditions=module', '--conditions=browser')).toEqual({
    code: 0,
    stdout: '2\n',
    stderr: '',
  });
});

it('exits when work ends early under long timeouts, even with idle objects left over', async () => {
  // A timer left behind would keep the process alive for a day, far past this test's limit.
  const code = `
    import * as m from 'millrace';
    const timeout = 86_400_000;
    const channel = new m.Channel();
    await Promise.all([channel.receive({ timeout }), channel.send(1, { timeout })]);
    await new m.Semaphore(1).run(async () => {}, { timeout });
    await new m.ActiveObject(() => {}).ask(0, { timeout });
    await new m.ActiveObject(() => {}).stop({ gracePeriod: timeout });
    await new m.ActorMap(() => ({ ping() {} }), { idleTimeout: timeout }).get(0).ping();
    await new m.RateLimiter({ limit: 1, interval: timeout }).run(() => {}, { timeout });
    await m.scope(() => m.retry(() => m.withTimeout(() => {}, timeout), { attemptTimeout: timeout }), { timeout });
    await m.pipeline([1], { timeout, onProgress() {} }).batch({ size: 2, maxWait: timeout }).toArray();
    console.log('done');`;
  expect(await runModule(code)).toEqual({ code: 0, stdout: 'done\n', stderr: '' });
});
