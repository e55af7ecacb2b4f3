import { createReadStream } from 'node:fs';
import { mkdir, mkdtemp, open, rm, stat, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';

const ROWS = 200_000;
const BATCH = 1000;

async function loadExample() {
  (await import('tsx/esm/api')).register();
  const files = await Promise.all(
    ['job', 'rows', 'checkpoint'].map((name) => import(`../../examples/etl/${name}.ts`)),
  );
  return Object.assign({}, ...files);
}

/** The example's job as one loop on readline, which reads nothing while a batch and its checkpoint are written. */
const usualJob =
  ({ sortRow, saveCheckpoint }) =>
  async (input, folder) => {
    await mkdir(folder);
    const state = { line: 0, good: { rows: 0, bytes: 0 }, bad: { rows: 0, bytes: 0 } };
    const outputs = {};
    for (const kind of ['good', 'bad'])
      outputs[kind] = { file: await open(join(folder, `${kind}.ndjson`), 'a'), rows: [] };
    async function flush() {
      await Promise.all(
        Object.values(outputs).map(async ({ file, rows }) => {
          if (rows.length === 0) return;
          await file.appendFile(rows.splice(0).join(''));
          await file.datasync();
        }),
      );
      await saveCheckpoint(join(folder, 'checkpoint.json'), state);
    }
    for await (const text of createInterface({ input: createReadStream(input), crlfDelay: Infinity })) {
      state.line++;
      if (text.trim() === '') continue;
      const { kind, output } = sortRow(text.trim(), state.line);
      state[kind].rows++;
      state[kind].bytes += Buffer.byteLength(output);
      if (outputs[kind].rows.push(output) === BATCH) await flush();
    }
    await flush();
    for (const { file } of Object.values(outputs)) await file.close();
    return state;
  };

async function timeOnce(runJob, input, folder) {
  const start = performance.now();
  const { good, bad } = await runJob(input, folder, {});
  const elapsed = performance.now() - start;
  const { size } = await stat(join(folder, 'good.ndjson'));
  if (good.rows + bad.rows !== ROWS || bad.rows !== ROWS / 50 || size !== good.bytes)
    throw new Error(JSON.stringify({ good, bad, size }));
  return elapsed;
}

export default {
  title: 'The etl example on 200,000 rows, the better of two runs',
  unit: 'ms',
  rounds: 3,
  async measure(runJob) {
    const folder = await mkdtemp(join(tmpdir(), 'millrace-etl-'));
    const input = join(folder, 'input.ndjson');
    const rowOf = (_, id) =>
      JSON.stringify({ id: id % 50 === 0 ? null : id, name: `row ${id}`, tags: ['a', 'b'] });
    try {
      await writeFile(input, Array.from({ length: ROWS }, rowOf).join('\n'));
      return Math.min(
        await timeOnce(runJob, input, join(folder, '1')),
        await timeOnce(runJob, input, join(folder, '2')),
      );
    } finally {
      await rm(folder, { recursive: true });
    }
  },
  entrants: { millrace: async () => (await loadExample()).runJob },
  peers: { readline: async () => usualJob(await loadExample()) },
};
