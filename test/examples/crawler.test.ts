import { expect, it } from 'vitest';
import { crawl, LIMITS } from '../../examples/crawler/crawler.js';
import { PAGES, SITES, startSites } from '../../examples/crawler/sites.js';
import { gate } from '../support/async.js';
import { startExample } from '../support/process.js';

it('finishes every other host while the slow host is stuck, and breaks no limit', async () => {
  const othersDone = gate();
  await using sites = await startSites(() => othersDone.promise);
  let others = 0;
  const onPage = ({ url }) =>
    url.host !== sites.seeds[0]!.host && ++others === (SITES - 1) * PAGES && othersDone.open();
  const { pages, deadLinks } = await crawl(sites.seeds, { onPage });

  expect(pages).toBe(SITES * PAGES);
  expect(deadLinks.map((link) => link.replace(/.*\//, '')).sort()).toEqual([
    'broken (fetch failed)',
    ...Array(SITES).fill('missing (404)'),
  ]);
  const { mostPerHost, mostInAll, arrivals, impatient } = sites.seen;
  expect([mostPerHost, impatient]).toEqual([LIMITS.perHost, 0]);
  expect(mostInAll).toBeLessThanOrEqual(LIMITS.inAll);
  const { limit, interval } = LIMITS.rate;
  const spans = arrivals.flatMap((times) => times.slice(limit).map((time, index) => time - times[index]!));
  expect(Math.min(...spans)).toBeGreaterThanOrEqual(interval);
});

it('stops in the middle of a body on an abort', async () => {
  const controller = new AbortController();
  await using sites = await startSites(() => (controller.abort('stop'), gate().promise));
  await expect(crawl(sites.seeds, { signal: controller.signal })).rejects.toBe('stop');
  await expect.poll(() => sites.seen.bodiesCut).toBeGreaterThan(0);
});

it('runs to its end, or until Ctrl-C', async () => {
  const [whole, interrupted] = [startExample('crawler'), startExample('crawler')];
  await interrupted.printed(/Crawling 13 hosts/);
  interrupted.child.kill('SIGINT');
  expect(await interrupted.exited).toMatchObject({ code: 130, stderr: 'Interrupted.\n' });
  expect(await whole.exited).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/390 pages of \d+ bytes, and 14 dead links/),
  });
});
