import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { sleep } from 'millrace';
import { expect, it, vi } from 'vitest';
import { folderWith, runExample, startExample } from '../support/process.js';

/**
 * A build that does what its input file says. A build that hangs ignores SIGTERM, and has its own child
 * process.
 */
const BUILD = `
  const text = require('node:fs').readFileSync(process.argv[2], 'utf8');
  if (text === 'fail') process.exit(3);
  if (text.startsWith('hang')) {
    process.on('SIGTERM', () => {});
    const helper = require('node:child_process').spawn('sleep', ['60']);
    console.log(text, process.pid, helper.pid);
  } else console.log('output', text);
`;

async function start(command?: string) {
  const folder = folderWith({});
  const script = join(folderWith({ 'build.cjs': BUILD }), 'build.cjs');
  const example = startExample('watch-build', folder, command ?? process.execPath, script);
  await example.printed(/watching/);
  return {
    ...example,
    folder,
    write: (name: string, text: string) => writeFileSync(join(folder, name), text),
    /** Waits for a build that hangs, and gives the ids of its two processes. */
    pidsOf: async (text: string) => (await example.printed(new RegExp(`${text} (\\d+) (\\d+)\n`))).slice(1),
    interrupt: async () => {
      example.child.kill('SIGINT');
      const { code, stdout, stderr } = await example.exited;
      expect([code, stderr]).toEqual([0, '']);
      return stdout.trim().split('\n').slice(1);
    },
  };
}

function isAlive(pid: string) {
  try {
    process.kill(Number(pid), 0);
    // In a container, a killed process whose parent has gone may stay a zombie.
    return process.platform !== 'linux' || !readFileSync(`/proc/${pid}/stat`, 'utf8').includes(') Z ');
  } catch {
    return false;
  }
}

const expectGone = (pids: string[]) => vi.waitFor(() => expect(pids.filter(isAlive)).toEqual([]), 10_000);

it('builds once for a burst of changes, and not at all for a file that has gone', async () => {
  const { folder, write, printed, interrupt } = await start();
  write('temporary', 'x');
  rmSync(join(folder, 'temporary'));
  for (const text of ['one', 'two', 'three']) write('a', text);
  await printed(/built a/);
  expect(await interrupt()).toEqual(['building a', 'output three', 'built a', 'stopped']);
});

it('restarts a build whose file changes again', async () => {
  const { write, printed, pidsOf, interrupt } = await start();
  write('a', 'hang');
  const pids = await pidsOf('hang');
  expect(pids.map(isAlive)).toEqual([true, true]);
  write('a', 'new');
  await printed(/built a/);
  await expectGone(pids);
  expect((await interrupt()).slice(2)).toEqual([
    'cancelled a',
    'building a',
    'output new',
    'built a',
    'stopped',
  ]);
});

it('runs two children at most, and leaves none behind after Ctrl-C', async () => {
  const { write, pidsOf, interrupt } = await start();
  for (const name of ['a', 'b']) write(name, `hang-${name}`);
  const pids = [...(await pidsOf('hang-a')), ...(await pidsOf('hang-b'))];
  write('c', 'third');
  await sleep(500);
  const lines = await interrupt();
  expect(lines).not.toContain('building c');
  expect(lines.slice(-3).sort()).toEqual(['cancelled a', 'cancelled b', 'stopped']);
  expect(lines.at(-1)).toBe('stopped');
  await expectGone(pids);
});

it('keeps watching after a build has failed', async () => {
  const { write, printed, interrupt } = await start();
  write('a', 'fail');
  await printed(/failed a: .* exited with 3/);
  write('a', 'mended');
  await printed(/built a/);
  await interrupt();
});

it('reports a command that does not exist', async () => {
  const { write, printed, interrupt } = await start(join(folderWith({}), 'missing'));
  write('a', 'text');
  await printed(/failed a: .*ENOENT/);
  await interrupt();
});

it('prints its usage when given no arguments', async () => {
  expect(await runExample('watch-build')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('usage'),
  });
});
