// Renders every template for every entity, and exports each file from one index. A second run changes nothing.
import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { actor, pipeline, type PipelineStats } from 'millrace';
import { IndexFile } from './index-file.js';

const TEMPLATES = new URL('templates/', import.meta.url);

/** False if the file exists. It may have been edited since, so it is never overwritten. */
async function create(path: string, text: string): Promise<boolean> {
  try {
    await writeFile(path, text, { flag: 'wx' });
    return true;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'EEXIST') return false;
    throw error;
  }
}

function drawBar(done: number, total: number): void {
  const bar = '#'.repeat(Math.round((20 * done) / total)).padEnd(20, '.');
  if (process.stderr.isTTY) process.stderr.write(`\r[${bar}] ${done}/${total}${done === total ? '\n' : ''}`);
}

async function generate(folder: string, entities: string[]): Promise<void> {
  const templates = await pipeline(await readdir(TEMPLATES))
    .map(async (file) => ({
      kind: basename(file, '.txt'),
      text: await readFile(new URL(file, TEMPLATES), 'utf8'),
    }))
    .toArray();
  await mkdir(folder, { recursive: true });
  await using index = actor(new IndexFile(join(folder, 'index.ts')));
  await index.check();

  const counts = { files: 0, exports: 0 };
  const onProgress = ({ stages }: PipelineStats): void =>
    drawBar(stages.at(-1)?.emitted ?? 0, entities.length * templates.length);

  await pipeline(entities, { onProgress })
    .flatMap((entity) => templates.map((template) => ({ entity, ...template })))
    .forEach(
      async ({ entity, kind, text }) => {
        const name = entity.replace(/^./, (first) => first.toLowerCase());
        const code = text.replaceAll('{{Name}}', entity).replaceAll('{{name}}', name);
        if (await create(join(folder, `${name}.${kind}.ts`), code)) counts.files++;
        if (await index.insert(`export * from './${name}.${kind}.js';`)) counts.exports++;
      },
      { concurrency: 8 },
    );
  console.log(`${counts.files} files written, ${counts.exports} exports added.`);
}

try {
  const [folder, ...entities] = process.argv.slice(2);
  if (folder === undefined || entities.length === 0) throw new Error('Usage: main.ts <folder> <Entity>...');
  const bad = entities.find((entity) => !/^[A-Z][A-Za-z\d]*$/.test(entity));
  if (bad !== undefined) throw new Error(`An entity needs a name like OrderLine, got "${bad}"`);
  await generate(folder, entities);
} catch (error) {
  console.error((error as Error).message);
  process.exitCode = 1;
}
