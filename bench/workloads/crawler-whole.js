async function loadExample() {
  (await import('tsx/esm/api')).register();
  return {
    ...(await import('../../examples/crawler/crawler.ts')),
    ...(await import('../../examples/crawler/sites.ts')),
  };
}

/** The example's job, with a p-queue for each host. Those count a rate from each start, which is the looser rule. */
async function usualCrawler({ LIMITS, linksIn }) {
  const [{ default: PQueue }, { default: pLimit }, { default: pRetry }] = await Promise.all(
    ['p-queue', 'p-limit', 'p-retry'].map((name) => import(name)),
  );
  const { limit: intervalCap, interval } = LIMITS.rate;
  return async (seeds) => {
    const hosts = new Map(
      seeds.map(({ host }) => [host, new PQueue({ concurrency: LIMITS.perHost, intervalCap, interval })]),
    );
    const inAll = pLimit(LIMITS.inAll);
    const seen = new Set(seeds.map(String));
    const totals = { pages: 0, deadLinks: [] };

    async function load(url) {
      const response = await fetch(url, { signal: AbortSignal.timeout(10_000), redirect: 'manual' });
      if (response.status !== 429) return { ok: response.ok, html: await response.text() };
      const queue = hosts.get(url.host);
      queue.pause();
      setTimeout(() => queue.start(), 1000 * Number(response.headers.get('retry-after')));
      throw new Error(await response.text());
    }

    async function visit(url) {
      const attempt = () => hosts.get(url.host).add(() => inAll(load, url));
      const page = await pRetry(attempt, { retries: 2, minTimeout: 10, factor: 1 }).catch(() => undefined);
      if (!page?.ok) return totals.deadLinks.push(url.href);
      totals.pages++;
      const links = linksIn(page.html, url).filter(({ href }) => !seen.has(href) && seen.add(href));
      return Promise.all(links.map(visit));
    }

    await Promise.all(seeds.map(visit));
    return totals;
  };
}

export default {
  title: 'The whole crawl of the crawler example, with a slow host that takes 50 ms for each page',
  unit: 'ms',
  rounds: 3,
  async measure({ crawl, startSites, SITES, PAGES }) {
    const sites = await startSites(() => new Promise((resolve) => setTimeout(resolve, 50)));
    const start = performance.now();
    const { pages, deadLinks } = await crawl(sites.seeds, {});
    const elapsed = performance.now() - start;
    await sites[Symbol.asyncDispose]();
    if (pages !== SITES * PAGES || deadLinks.length !== SITES + 1)
      throw new Error(`${pages} pages, and ${deadLinks.length} dead links`);
    return elapsed;
  },
  entrants: { millrace: loadExample },
  peers: {
    async 'p-queue, p-limit, p-retry'() {
      const example = await loadExample();
      return { ...example, crawl: await usualCrawler(example) };
    },
  },
};
