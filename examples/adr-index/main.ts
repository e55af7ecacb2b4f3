// Lists the architecture decision records under a folder, by project.
// A record is a numbered Markdown file in a folder called adr, adrs or decisions.
import { readdir, readFile } from 'node:fs/promises';
import { basename, join, relative, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { pipeline } from 'millrace';
import { parseRecord } from './record.js';

const root = process.argv[2] ?? fileURLToPath(new URL('sample', import.meta.url));

function complain(error: unknown, path: string): void {
  console.error(`${path}: ${(error as Error).message}`);
  process.exitCode = 1;
}

async function* recordFolders(folder: string): AsyncGenerator<string> {
  if (/^(adrs?|decisions)$/i.test(basename(folder))) return yield folder;
  const entries = await readdir(folder, { withFileTypes: true }).catch((error: unknown) =>
    complain(error, folder),
  );
  for (const entry of entries?.sort((a, b) => (a.name < b.name ? -1 : 1)) ?? []) {
    if (entry.isDirectory() && !/^(\.|node_modules$)/.test(entry.name))
      yield* recordFolders(join(folder, entry.name));
  }
}

async function recordsIn(folder: string): Promise<string[]> {
  const names = (await readdir(folder)).filter((name) => /\d.*\.md$/i.test(name));
  return names.sort(new Intl.Collator('en', { numeric: true }).compare).map((name) => join(folder, name));
}

/** The path up to the records' folder, less any documentation folders at its end. */
function projectOf(path: string): string {
  const parts = relative(root, path).split(sep).slice(0, -2);
  while (/^(docs?|architecture)$/i.test(parts.at(-1) ?? '')) parts.pop();
  return parts.join('/') || '.';
}

// Files are read eight at a time, and still come out in order.
const projects = await pipeline(recordFolders(root))
  .flatMap(recordsIn, { onError: complain })
  .map(async (path) => ({ path, record: parseRecord(await readFile(path)) }), {
    concurrency: 8,
    onError: complain,
  })
  .reduce((lines, { path, record }) => {
    if (record === undefined) return lines;
    const project = projectOf(path);
    const line = `  ${record.title ?? basename(path)} [${record.status ?? 'no status'}]`;
    return lines.set(project, [...(lines.get(project) ?? []), line]);
  }, new Map<string, string[]>());

for (const [project, lines] of projects) console.log([project, ...lines].join('\n'));
if (projects.size === 0 && process.exitCode === undefined) console.log(`No decision records under ${root}.`);
