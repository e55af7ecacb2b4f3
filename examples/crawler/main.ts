// Crawls thirteen sites of its own, of which one is slow and one asks it to wait. Ctrl-C stops it.
import { showTable } from '../live-table.js';
import { crawl } from './crawler.js';
import { startSites } from './sites.js';

const interrupt = new AbortController();
process.on('SIGINT', () => interrupt.abort());

await using sites = await startSites();
console.log(`Crawling ${sites.seeds.length} hosts`);
const lastPageAt = new Map<string, number>();
const start = performance.now();

try {
  const { pages, bytes, deadLinks } = await crawl(sites.seeds, {
    signal: interrupt.signal,
    onProgress: showTable,
    onPage: ({ url }) => lastPageAt.set(url.host, performance.now() - start),
  });
  const [slow, busy, ...fast] = sites.seeds.map(({ host }) => Math.round(lastPageAt.get(host) ?? 0));
  console.log(`${pages} pages of ${bytes} bytes, and ${deadLinks.length} dead links:`);
  for (const link of deadLinks) console.log(`  ${link}`);
  console.log(
    `The fast hosts took ${Math.max(...fast)} ms, the one that sent 429s ${busy}, and the slow one ${slow}.`,
  );
  console.log(
    `At most ${sites.seen.mostPerHost} requests at once to a host, and ${sites.seen.mostInAll} in all.`,
  );
} catch (error) {
  if (error !== interrupt.signal.reason) throw error;
  console.error('Interrupted.');
  process.exitCode = 130;
}
