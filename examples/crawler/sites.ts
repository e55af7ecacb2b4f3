// Thirteen sites on loopback. The first is slow, and the second answers some requests with 429.
import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';

export const SITES = 13;
export const PAGES = 30;
const [SLOW, BUSY] = [0, 1];
const LATENCY = 20;
const RETRY_AFTER = 1;

export interface Sites extends AsyncDisposable {
  seeds: URL[];
  /** What the servers have seen. */
  seen: {
    mostPerHost: number;
    mostInAll: number;
    /** For each host, when its requests came. */
    arrivals: number[][];
    /** Requests that came after a 429 and before its Retry-After had passed, beyond one that was on its way. */
    impatient: number;
    bodiesCut: number;
  };
}

/** The slow site sends the start of each body, and the rest once `stall` has resolved. */
export async function startSites(stall: () => Promise<unknown> = () => delay(300)): Promise<Sites> {
  const seeds: URL[] = [];
  const seen: Sites['seen'] = { mostPerHost: 0, mostInAll: 0, arrivals: [], impatient: 0, bodiesCut: 0 };
  let inAll = 0;

  /** Each site is a tree of pages, with links to the next site and a few dead ones. */
  function linksOf(site: number, page: number): string[] {
    const children = [1, 2, 3].map((step) => 3 * page + step).filter((child) => child < PAGES);
    const dead = page === 7 ? ['/missing'] : page === 11 && site === 2 ? ['/broken'] : [];
    return [
      ...children.map((child) => `/${child}`),
      ...dead,
      new URL(`/${page}`, seeds[(site + 1) % SITES]).href,
    ];
  }

  const servers = Array.from({ length: SITES }, (_, site) => {
    const arrivals: number[] = (seen.arrivals[site] = []);
    let [open, refusedAt, sinceRefusal] = [0, -Infinity, 0];

    async function answer(path: string, response: ServerResponse): Promise<string | undefined> {
      const count = arrivals.push(performance.now());
      if (performance.now() - refusedAt < 1000 * RETRY_AFTER - 5 && ++sinceRefusal > 1) seen.impatient++;
      await delay(LATENCY);
      if (path === '/broken') return void response.destroy();
      const page = Number(path.slice(1));
      if (site === BUSY && count % 15 === 0) {
        [refusedAt, sinceRefusal] = [performance.now(), 0];
        response.writeHead(429, { 'retry-after': String(RETRY_AFTER) });
      } else if (!(page < PAGES)) {
        response.writeHead(404);
      } else {
        response.on('close', () => response.writableEnded || seen.bodiesCut++).write(`<h1>Page ${page}</h1>`);
        if (site === SLOW) await stall();
        return linksOf(site, page)
          .map((link) => `<a href="${link}">more</a>`)
          .join('\n');
      }
      return undefined;
    }

    return createServer(({ url = '' }, response) => {
      seen.mostPerHost = Math.max(seen.mostPerHost, ++open);
      seen.mostInAll = Math.max(seen.mostInAll, ++inAll);
      void answer(url, response).then((rest) => {
        open--;
        inAll--;
        response.end(rest);
      });
    });
  });

  for (const server of servers) {
    await once(server.listen(0, '127.0.0.1'), 'listening');
    seeds.push(new URL(`http://127.0.0.1:${(server.address() as AddressInfo).port}/0`));
  }
  return {
    seeds,
    seen,
    async [Symbol.asyncDispose]() {
      await Promise.all(
        servers.map((server) => (server.close().closeAllConnections(), once(server, 'close'))),
      );
    },
  };
}
