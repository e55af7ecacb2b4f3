import { costsAtMost } from '../harness/targets.js';

/** The time at which the last of the eleven fast hosts is finished, with the slow host crawled beside them or left out. */
async function fastHosts(withSlow) {
  (await import('tsx/esm/api')).register();
  const { crawl } = await import('../../examples/crawler/crawler.ts');
  const { PAGES, startSites } = await import('../../examples/crawler/sites.ts');
  return async () => {
    const sites = await startSites();
    const fast = new Set(sites.seeds.slice(2).map(({ host }) => host));
    const enough = new AbortController();
    let [left, elapsed] = [fast.size * PAGES, NaN];
    const start = performance.now();
    const onPage = ({ url }) => {
      if (!fast.has(url.host) || --left > 0) return;
      elapsed = performance.now() - start;
      enough.abort();
    };
    await crawl(sites.seeds.slice(withSlow ? 0 : 1), { onPage, signal: enough.signal }).catch((error) => {
      if (error !== enough.signal.reason) throw error;
    });
    await sites[Symbol.asyncDispose]();
    return elapsed;
  };
}

export default {
  title: "The crawler example: the fast hosts' time, the best of three crawls",
  unit: 'ms',
  measure: async (time) => Math.min(await time(), await time(), await time()),
  entrants: { millrace: () => fastHosts(true), 'millrace, no slow host': () => fastHosts(false) },
  targets: [costsAtMost('millrace', 1.2, 'millrace, no slow host')],
};
