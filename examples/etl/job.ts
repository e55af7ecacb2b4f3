// Each row knows how long both files are once it is out, and a checkpoint saves that. To resume, the job cuts the files
// back to those lengths and reads on from that row, so every row is out exactly once wherever a crash fell.
import { type FileHandle, mkdir, open, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { lines, type Pipeline, pipeline, type PipelineOptions, track } from 'millrace';
import { type Checkpoint, type Kind, loadCheckpoint, saveCheckpoint, type Totals } from './checkpoint.js';
import { sortRow } from './rows.js';

interface Row {
  kind: Kind;
  output: string;
  bytes: number;
  after: Checkpoint;
}

export interface JobOptions extends PipelineOptions {
  encoding?: string | undefined;
}

const BATCHES = { size: 1000, maxWeight: 256 * 1024, weigh: (row: Row) => row.bytes, maxWait: 50 };

const outputPath = (folder: string, kind: Kind): string => join(folder, `${kind}.ndjson`);

async function resume(folder: string, path: string, input: string): Promise<Checkpoint> {
  const saved = await loadCheckpoint(path);
  if (saved !== undefined && saved.input !== input) {
    throw new Error(`${folder} holds the results of another input or encoding: use another folder`);
  }
  if (saved !== undefined) return saved;
  for (const file of [outputPath(folder, 'good'), outputPath(folder, 'bad')]) {
    if (await stat(file).catch(() => undefined))
      throw new Error(`${file} has no checkpoint: use another folder`);
  }
  const first = { input, line: 0, good: { rows: 0, bytes: 0 }, bad: { rows: 0, bytes: 0 } };
  await mkdir(folder, { recursive: true });
  await saveCheckpoint(path, first);
  return first;
}

function rowsAfter(start: Checkpoint, source: AsyncIterable<string>): Pipeline<Row> {
  let after = start;
  return pipeline(source)
    .map((text, { index }) => ({ text: text.trim(), line: index + 1 }))
    .skip(start.line)
    .filter(({ text }) => text !== '')
    .map(({ text, line }) => {
      const { kind, output } = sortRow(text, line);
      const bytes = Buffer.byteLength(output);
      after = { input: after.input, line, good: after.good, bad: after.bad };
      after[kind] = { rows: after[kind].rows + 1, bytes: after[kind].bytes + bytes };
      return { kind, output, bytes, after };
    });
}

async function append(file: FileHandle, rows: Row[]): Promise<void> {
  await file.appendFile(rows.map((row) => row.output).join(''));
  // A checkpoint must not get to the disk before its rows.
  await file.datasync();
}

/** Sorts the rows of `input` into good.ndjson and bad.ndjson in `folder`, from where an earlier run got to. */
export async function runJob(
  input: string,
  folder: string,
  { encoding, ...options }: JobOptions,
): Promise<Totals> {
  const stats = await stat(input);
  if (!stats.isFile()) throw new Error(`${input} is not a file`);
  const path = join(folder, 'checkpoint.json');
  await using inputFile = await open(input);
  const source = lines(inputFile.createReadStream(), { encoding });
  const start = await resume(
    folder,
    path,
    `${stats.size} bytes, changed at ${stats.mtimeMs}, as ${encoding ?? 'utf-8'}`,
  );
  let latest = start;

  const writeAs = (kind: Kind) => async (rows: Pipeline<Row>) => {
    await using file = await open(outputPath(folder, kind), 'a');
    if ((await file.stat()).size < start[kind].bytes)
      throw new Error(`${outputPath(folder, kind)} has lost rows: use another folder`);
    await file.truncate(start[kind].bytes);
    await rows.batch(BATCHES).forEach((batch) => append(file, batch), { name: `${kind}.write` });
  };

  const rows = track(rowsAfter(start, source), {
    onCheckpoint: ({ after }) => saveCheckpoint(path, (latest = after)),
  });
  await pipeline(rows, options).route((row) => row.kind, { good: writeAs('good'), bad: writeAs('bad') });
  return latest;
}
