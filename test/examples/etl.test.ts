import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { runJob } from '../../examples/etl/job.js';
import { range } from '../support/async.js';
import { folderWith, root, runExample, startNode } from '../support/process.js';

const sample = readFileSync(join(root, 'examples/etl/sample.ndjson'), 'utf8');
const outputs = (folder: string) =>
  ['good', 'bad'].map((kind) => readFileSync(join(folder, `out/${kind}.ndjson`), 'utf8'));

async function sorted(content: string | Buffer, encoding?: string) {
  const folder = folderWith({ 'in.ndjson': content });
  await runJob(join(folder, 'in.ndjson'), join(folder, 'out'), { encoding });
  return outputs(folder);
}

it('sorts its sample, and does nothing more when it is run again', async () => {
  const folder = folderWith({});
  for (const _ of range(2)) {
    const result = await runExample('etl', 'examples/etl/sample.ndjson', join(folder, 'out'));
    expect(result).toEqual({ code: 0, stdout: '3 good rows and 2 bad\n', stderr: '' });
  }
  const [good, bad] = outputs(folder).map((text) =>
    text
      .trimEnd()
      .split('\n')
      .map((line) => JSON.parse(line)),
  );
  expect(good!.map(({ id }) => id)).toEqual([1, 2, 5]);
  expect(bad).toMatchObject([
    { line: 3, problem: 'it has no id' },
    { line: 4, problem: 'it is not JSON' },
  ]);
});

it.each(
  Object.entries({
    'a byte-order mark': `\uFEFF${sample}`,
    'UTF-16 and CRLF': Buffer.from(`\uFEFF${sample.replaceAll('\n', '\r\n')}`, 'utf16le'),
    'big-endian UTF-16': Buffer.from(`\uFEFF${sample}`, 'utf16le').swap16(),
    'CR, and no last line end': sample.trimEnd().replaceAll('\n', '\r'),
    'blank lines': `\n${sample.replaceAll('\n', ' \n\t\n')}`,
  }),
)('reads a file with %s just as it reads a clean file', async (_, content) => {
  const withoutLines = (texts: string[]) => texts.map((text) => text.replace(/"line":\d+/g, ''));
  expect(withoutLines(await sorted(content))).toEqual(withoutLines(await sorted(sample)));
});

it('names the line of a file in another encoding, and reads it when told', async () => {
  const latin = Buffer.from(sample, 'latin1');
  await expect(sorted(latin)).rejects.toThrow('line 1 is not valid utf-8');
  await expect(sorted(Buffer.from('{"id":1}', 'utf16le'))).rejects.toThrow('give --encoding utf-16le');
  await expect(sorted('[\n{"id":1}\n]')).rejects.toThrow('starts a JSON array');
  expect(await sorted(latin, 'windows-1252')).toEqual(await sorted(sample));
});

it('refuses to change results that do not belong to this input', async () => {
  const folder = folderWith({ a: sample, b: `${sample}\n`, 'mine/good.ndjson': 'mine' });
  const run = (input: string, out: string) => runJob(join(folder, input), join(folder, out), {});
  await expect(run('a', 'mine')).rejects.toThrow('has no checkpoint');
  await run('a', 'out');
  await expect(run('b', 'out')).rejects.toThrow('the results of another input');
  writeFileSync(join(folder, 'out/good.ndjson'), '');
  await expect(run('a', 'out')).rejects.toThrow('has lost rows');
});

/** Kills its process at the nth write of a batch or a checkpoint, when only half of that has been written. */
const killer = (nth: number) =>
  `data:text/javascript,${encodeURIComponent(`
  import { open } from 'node:fs/promises';
  const file = await open(process.execPath);
  const prototype = Object.getPrototypeOf(file);
  await file.close();
  let writes = 0;
  for (const name of ['appendFile', 'writeFile']) {
    const write = prototype[name];
    prototype[name] = async function (text) {
      if (++writes < ${nth}) return write.call(this, text);
      await write.call(this, text.slice(0, text.length / 2));
      process.kill(process.pid, 'SIGKILL');
    };
  }`)}`;

it('writes every row exactly once after SIGKILL at any point', async () => {
  const rows = range(40_000).map((id) =>
    id % 7 === 3 ? `broken ${id}` : JSON.stringify({ id, pad: 'é'.repeat(id % 400) }),
  );
  const folder = folderWith({ 'in.ndjson': rows.join('\n') });
  const args = ['examples/etl/main.ts', join(folder, 'in.ndjson'), join(folder, 'out')];
  const run = (nth: number) => startNode(['--import', 'tsx', '--import', killer(nth), ...args]).exited;
  for (const nth of [1, 2, 5, 8, 9, 13, 14]) expect((await run(nth)).code).toBe(null);
  expect(JSON.parse(readFileSync(join(folder, 'out/checkpoint.json'), 'utf8')).line).toBeGreaterThan(0);
  expect((await run(Infinity)).stdout).toBe('34286 good rows and 5714 bad\n');

  const [good, bad] = outputs(folder).map((text) => text.trimEnd().split('\n'));
  expect(good).toEqual(rows.filter((row) => row.startsWith('{')));
  expect(bad!.map((line) => JSON.parse(line).text)).toEqual(rows.filter((row) => !row.startsWith('{')));
});
