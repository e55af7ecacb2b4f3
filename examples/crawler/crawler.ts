import { KeyedLimiter, pipeline, type PipelineOptions } from 'millrace';

export const LIMITS = { perHost: 2, inAll: 20, rate: { limit: 4, interval: 50 } };

export interface Page {
  url: URL;
  status: number;
  bytes: number;
}

export interface Crawl {
  pages: number;
  bytes: number;
  /** Each with its status, or with why it could not be fetched. */
  deadLinks: string[];
}

export function linksIn(html: string, base: URL): URL[] {
  const targets = Array.from(html.matchAll(/href="([^"#]+)/g), ([, target = '']) => target);
  return targets.filter((target) => URL.canParse(target, base.href)).map((target) => new URL(target, base));
}

/** Visits each page that can be reached from `seeds`, on their hosts alone. */
export async function crawl(
  seeds: URL[],
  { onPage, ...options }: PipelineOptions & { onPage?: (page: Page) => void },
): Promise<Crawl> {
  // Counted from the finish, the rate holds as a server sees it.
  using hosts = new KeyedLimiter<string>({
    concurrency: LIMITS.perHost,
    rate: { ...LIMITS.rate, countFrom: 'finish' },
  });
  const ours = new Set(seeds.map(({ origin }) => origin));
  const seen = new Set(seeds.map(String));
  const isNew = (link: URL): boolean =>
    ours.has(link.origin) && !seen.has(link.href) && Boolean(seen.add(link.href));
  const unreachable: string[] = [];

  const { found, dead } = await pipeline(seeds, options)
    .expand(
      async (url, { signal, add }): Promise<Page> => {
        const response = await fetch(url, { signal, redirect: 'manual' });
        if (response.status === 429)
          hosts.pauseFor(url.host, 1000 * (Number(response.headers.get('retry-after')) || 1));
        const html = await response.text();
        // Last, so that no link is marked as seen by an attempt that then fails.
        if (response.ok) linksIn(html, url).filter(isNew).forEach(add);
        return { url, status: response.status, bytes: Buffer.byteLength(html) };
      },
      {
        name: 'fetch',
        concurrency: LIMITS.inAll,
        key: (url) => url.host,
        perKey: hosts,
        retry: {
          attempts: 3,
          backoff: 10,
          attemptTimeout: 10_000,
          retryOnResult: ({ status }) => status === 429,
        },
        onError: (error, url) => unreachable.push(`${url.href} (${(error as Error).message})`),
      },
    )
    .route((page) => (page.status < 400 ? 'found' : 'dead'), {
      found: (pages) =>
        pages
          .tap((page) => onPage?.(page))
          .reduce((sum, page) => ({ pages: sum.pages + 1, bytes: sum.bytes + page.bytes }), {
            pages: 0,
            bytes: 0,
          }),
      dead: (pages) => pages.map(({ url, status }) => `${url.href} (${status})`).toArray(),
    });
  return { ...found, deadLinks: [...dead, ...unreachable].sort() };
}
