// A model API on loopback. A token is a word, in a request or in its answer.
import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';

export const LIMITS = { requests: 6, tokens: 400, interval: 250 };

export const wordsOf = (text: string) => text.split(' ');

type Trouble = 'busy for a second' | 'busy until a date' | 'outage';

export async function startServer() {
  const seen = { requests: 0, overLimit: 0, tooSoon: 0, streamsCut: 0 };
  let served: { at: number; tokens: number }[] = [];
  let troubles: Trouble[] = [];
  let busyUntil = 0;

  /** Answers the request, if it is not to be served. */
  function refuse(response: ServerResponse, tokens: number): ServerResponse | undefined {
    const at = performance.now();
    seen.requests++;
    if (Date.now() < busyUntil) seen.tooSoon++;
    served = [...served.filter((one) => at - one.at < LIMITS.interval), { at, tokens }];
    if (served.length > LIMITS.requests || served.reduce((sum, one) => sum + one.tokens, 0) > LIMITS.tokens) {
      seen.overLimit++;
      return response.writeHead(429, { 'Retry-After': 1 }).end();
    }
    const trouble = troubles.shift();
    if (trouble === undefined) return undefined;
    if (trouble === 'outage') return response.writeHead(503).end();
    const byDate = trouble === 'busy until a date';
    // A date has whole seconds.
    busyUntil = byDate ? Math.ceil(Date.now() / 1000) * 1000 : Date.now() + 1000;
    return response.writeHead(429, { 'Retry-After': byDate ? new Date(busyUntil).toUTCString() : 1 }).end();
  }

  function embed(response: ServerResponse, texts: string[]) {
    const tokens = texts.flatMap(wordsOf).length;
    if (refuse(response, tokens)) return;
    response.writeHead(200, { 'Tokens-Used': tokens });
    response.end(JSON.stringify(texts.map((text) => [wordsOf(text).length, text.length])));
  }

  /** Streams the prompt's words backwards. A prompt that ends in "…" gets an answer that stalls. */
  function complete(response: ServerResponse, prompt: string) {
    const words = wordsOf(prompt).reverse();
    if (refuse(response, 2 * words.length)) return;
    response.writeHead(200, { 'Tokens-Used': 2 * words.length });
    for (const word of words) response.write(`${word} `);
    if (prompt.endsWith('…')) response.on('close', () => server.emit('cut', ++seen.streamsCut));
    else response.end();
  }

  const server = createServer(async (request, response) => {
    const body = (await json(request)) as { texts: string[]; prompt: string };
    if (request.url === '/embed') embed(response, body.texts);
    else complete(response, body.prompt);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');

  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    seen,
    /** The next requests meet these, one each. */
    expect: (...next: Trouble[]) => void (troubles = next),
    streamCut: () => once(server, 'cut'),
    async [Symbol.asyncDispose]() {
      server.closeAllConnections();
      await server[Symbol.asyncDispose]();
    },
  };
}
