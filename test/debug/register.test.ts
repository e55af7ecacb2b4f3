import { describe, expect, it } from 'vitest';
import { runModule, startNode } from '../support/process.js';

const REGISTER = ['--import', 'millrace/debug/register'];
/** The program's first line holds the imports, so the first line of `code` is line 2. */
const program = (code: string) => `import * as m from 'millrace';\n${code}`;
const run = (code: string) => runModule(program(code), ...REGISTER);

it('turns diagnostics on', async () => {
  const { stdout, stderr } = await run(`const mutex = new m.Mutex();
    await mutex.run(() => mutex.run(() => {})).catch((error) => console.log(error.name));
    await new m.Channel({ capacity: 1 }).send(1, { waitTimeout: 5 });`);
  expect(stdout).toBe('DeadlockError\n');
  expect(stderr).toContain('MillraceWarning: "waitTimeout" is not an option of Channel.send');
});

describe('when the process exits, it', () => {
  it.each([
    ['the event loop is empty', 'jobs.receive();', 0],
    ['a top-level await never ends', 'await jobs.receive();', 13],
    ['process.exit is called', 'jobs.receive(); process.exit(3);', 3],
  ])('reports a blocked wait when %s, and keeps the exit code', async (_, wait, exitCode) => {
    const { code, stderr } = await run(`const jobs = new m.Channel({ name: 'jobs' });\n${wait}`);
    expect(stderr).toMatch(
      /millrace: the process is exiting with 1 blocked wait:\n +receive on "jobs".*\n.*\]:3:\d+/,
    );
    expect(code).toBe(exitCode);
  });

  it('reports the last stage of a pipeline that was never run', async () => {
    const { code, stderr } = await run(`const numbers = m.pipeline([1, 2]);
      numbers.map(console.log);
      await numbers.toArray();`);
    expect(stderr).toMatch(/^millrace: 1 pipeline was built and never run\..*\n.*\]:3:\d+\)?\n$/);
    expect(code).toBe(0);
  });

  it('lists a line of code once, however many pipelines that line built', async () => {
    const { stderr } = await run('for (const n of [1, 2, 3]) m.pipeline([n]);');
    expect(stderr).toMatch(/^millrace: 3 pipelines were built and never run\..*\n.*\]:2:\d+\)?\n$/);
  });

  it('reports neither pipelines that have run nor idle objects', async () => {
    const result = await run(`const numbers = () => m.pipeline([1, 2]).map((n) => n);
      await numbers().toArray();
      await numbers().forEach(() => {});
      await numbers().reduce((sum, n) => sum + n, 0);
      await numbers().into(new m.Channel({ capacity: 2 }));
      await numbers().route(() => 'all', { all: (items) => items.take(1).toArray(), none: (items) => items.toArray() });
      for await (const _ of numbers()) break;
      await m.pipeline(m.merge(numbers(), numbers())).flatMap(numbers).toArray();
      await m.mapAll(numbers(), (n) => n);
      await m.actor({ ping() {} }).ping();
      await new m.TaskQueue().run(() => {});
      await new m.Pool(() => ({})).run(() => {});
      await new m.Batcher((inputs) => inputs).call(1);`);
    expect(result).toEqual({ code: 0, stdout: '', stderr: '' });
  });
});

it.skipIf(process.platform === 'win32')(
  'prints the blocked waits on SIGUSR2, and keeps running',
  async () => {
    const code = program(`const jobs = new m.Channel({ name: 'jobs' });
    const alive = setInterval(() => {}, 1000);
    process.on('SIGUSR2', () => jobs.send('went on'));
    const received = jobs.receive();
    console.log('ready');
    console.log(await received);
    clearInterval(alive);`);
    const { child, printed, exited } = startNode([...REGISTER, '--input-type=module', '-e', code]);
    await printed(/ready/);
    child.kill('SIGUSR2');
    expect(await exited).toEqual({
      code: 0,
      stdout: 'ready\nwent on\n',
      stderr: expect.stringMatching(/^millrace: 1 blocked wait:\n +receive on "jobs".*\n.*\]:5:\d+\)?\n$/),
    });
  },
);
