import { expect, it } from 'vitest';
import { runModule } from '../support/process.js';

const prelude = (workerData = {}) => `
  import { Worker } from 'node:worker_threads';
  import { controlOf } from 'millrace';
  import { threadActor, threadPool } from 'millrace/threads';
  const file = new URL(${JSON.stringify(new URL('worker.js', import.meta.url).href)});
  const spawn = () => new Worker(file, { execArgv: [], workerData: ${JSON.stringify(workerData)} });`;

it('stays alive for a call or a tell, but not for an idle thread', async () => {
  const result = await runModule(`${prelude()}
    threadPool(spawn, { threads: 2 });
    const ref = threadActor(spawn, { onError: (error) => console.log(error.message) });
    console.log(await ref.echo('asked'));
    await ref.die('exits').catch(() => console.log('died'));
    await controlOf(ref).tell.fail();`);
  expect(result).toEqual({ code: 0, stdout: 'asked\ndied\nout of stock\n', stderr: '' });
});

it.each([[[]], [['print']]])(
  "stays alive for an object's call on self, with concurrent: %j",
  async (concurrent) => {
    const result = await runModule(`${prelude()}
    await threadActor(spawn, { concurrent: ${JSON.stringify(concurrent)} }).printLater('done');`);
    expect(result).toEqual({ code: 0, stdout: 'done\n', stderr: '' });
  },
);

it('loses nothing that a disposal prints', async () => {
  const result = await runModule(`${prelude({ says: ['one', 'two', 'three'] })}
    const ref = threadActor(spawn);
    await ref.echo(1);
    await controlOf(ref).stop();
    console.log('stopped');`);
  expect(result).toEqual({ code: 0, stdout: 'one\ntwo\nthree\nstopped\n', stderr: '' });
});

it('removes its listener from a signal that the thread no longer uses', async () => {
  const result = await runModule(
    `${prelude()}
    const { getEventListeners } = await import('node:events');
    const ref = threadActor(spawn);
    const { signal } = new AbortController();
    await controlOf(ref).with({ signal }).keepSignal();
    console.log(getEventListeners(signal, 'abort').length);
    await ref.keepSignal();
    while (getEventListeners(signal, 'abort').length > 0) await ref.heap();
    console.log('none');`,
    '--expose-gc',
  );
  expect(result).toEqual({ code: 0, stdout: '1\nnone\n', stderr: '' });
});

it('loses nothing that a method prints, though the program ends without a stop', async () => {
  const result = await runModule(`${prelude()}
    await threadActor(spawn).printLines(50);`);
  expect(result.stdout).toBe(Array.from({ length: 50 }, (_, line) => `${line}\n`).join(''));
});

it('fails only the call whose argument is too large for any thread', async () => {
  const result = await runModule(`${prelude()}
    const resourceLimits = { maxOldGenerationSizeMb: 16, maxYoungGenerationSizeMb: 2 };
    const ref = threadActor(() => new Worker(file, { execArgv: [], resourceLimits }));
    const huge = Array.from({ length: 200_000 }, (_, id) => ({ name: 'row ' + id, tags: [] }));
    const calls = [ref.echo('before'), ref.note(huge), ref.echo('after')];
    for (const call of calls) console.log(await call.catch((error) => error.code));`);
  expect(result.stdout).toBe('before\nERR_THREAD_DIED\nafter\n');
});
