// A search index that lives in a thread, and answers while a pipeline feeds it. The pages are parsed on a pool.
import { Worker } from 'node:worker_threads';
import { actor, pipeline } from 'millrace';
import { threadActor, threadPool, transfer } from 'millrace/threads';
import { pages } from './pages.js';
import type { Parser } from './parser.js';
import type { SearchIndex } from './search-index.js';

const count = Number(process.argv[2] ?? 10_000);
if (!Number.isSafeInteger(count) || count < 0) {
  console.error(`The number of pages must be a whole number, got "${process.argv[2]}"`);
  process.exit(2);
}

/** On Node 20 a worker does not get its parent's tsx, so it loads its file through tsx itself. */
function spawn(file: string): () => Worker {
  const code = `import('tsx/esm/api').then((tsx) => tsx.tsImport(...${JSON.stringify([file, import.meta.url])}))`;
  return () => new Worker(code, { eval: true });
}

await using index = threadActor<SearchIndex>(spawn('./index-worker.ts'), { name: 'index' });
await using parsers = threadPool<Parser>(spawn('./parser-worker.ts'), { name: 'parsers', threads: 2 });

async function search(): Promise<void> {
  const { pages, found, best } = await index.search('heron');
  console.log(
    `${found} of ${pages} pages have a heron${best ? `, and ${best.title} has ${best.count}` : ''}`,
  );
}

await search();
{
  // An actor with nothing but a timer, whose disposal waits for the search that it has under way.
  await using _visitor = actor(({ every }) => ({ searches: every(250, search) }));
  await pipeline(pages(count))
    .map((html) => parsers.parse(transfer(html, [html.buffer])), {
      concurrency: 16,
      onError: (error) => console.log(`Skipped: ${(error as Error).message}`),
    })
    .batch({ size: 100 })
    .forEach((batch) => index.add(batch));
}
await search();
