// Draws docs/live-table.svg from a run of the crawler example, on its own loopback servers.
// After a build: node --import tsx scripts/draw-live-table.js
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { formatStats } from 'millrace';
import { crawl } from '../examples/crawler/crawler.ts';
import { PAGES, SITES, startSites } from '../examples/crawler/sites.ts';
import { root } from './tools.js';

const [CHARACTER, LINE, MARGIN] = [8.4, 21, 16];

/** The first table after half of the pages, since the last one shows nothing running. */
async function tableHalfway() {
  const sites = await startSites();
  let table;
  let pages = 0;
  try {
    await crawl(sites.seeds, {
      onPage: () => pages++,
      onProgress(stats) {
        if (2 * pages >= SITES * PAGES) table ??= formatStats(stats);
      },
    });
  } finally {
    await sites[Symbol.asyncDispose]();
  }
  return table;
}

function draw(row, index, rows) {
  const colour = row.endsWith('bottleneck')
    ? '#f2cc60'
    : index % (rows.length - 1) === 0
      ? '#9198a1'
      : '#e6edf3';
  // Viewers collapse ordinary spaces.
  const text = row.replaceAll('&', '&amp;').replaceAll('<', '&lt;').replaceAll(' ', '\u00a0');
  return `  <text x="${MARGIN}" y="${MARGIN + 15 + index * LINE}" fill="${colour}">${text}</text>`;
}

const rows = (await tableHalfway()).split('\n');
const width = Math.ceil(Math.max(...rows.map(({ length }) => length)) * CHARACTER) + 2 * MARGIN;
const height = rows.length * LINE + 2 * MARGIN;
writeFileSync(
  join(root, 'docs/live-table.svg'),
  `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" font-family="Menlo, Consolas, 'DejaVu Sans Mono', monospace" font-size="14">
  <rect width="${width}" height="${height}" rx="6" fill="#151b23"/>
${rows.map(draw).join('\n')}
</svg>
`,
);
console.log(rows.join('\n'));
