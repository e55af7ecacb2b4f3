// `into` with the streams of popular packages. Most of these streams never call the callback of `write`.
import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import http2 from 'node:http2';
import { createRequire } from 'node:module';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Writable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { pipeline, track } from 'millrace';
import { describe, expect, it, onTestFinished } from 'vitest';

const require = createRequire(import.meta.url);
const streamx = require('streamx');
const tar = require('tar-stream');
const SonicBoom = require('sonic-boom');
const compression = require('compression');
const { Utf8Stream } = fs as any;

const ROWS = Array.from({ length: 3000 }, (_, id) => `row ${id} ${'x'.repeat(40)}\n`);
const ALL = ROWS.join('');

function tracked(rows = ROWS) {
  const statuses: string[] = [];
  const source = track(rows, { onSettled: (_, { status }) => void statuses.push(status) });
  return {
    items: pipeline(source),
    statuses,
    done: () => statuses.filter((status) => status === 'done').length,
  };
}

function newFile(): string {
  const folder = fs.mkdtempSync(join(tmpdir(), 'millrace-'));
  onTestFinished(() => fs.rmSync(folder, { recursive: true }));
  const path = join(folder, 'out');
  fs.writeFileSync(path, '');
  return path;
}

async function listen(server): Promise<string> {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

class ForwardsCallback extends Writable {
  override write(chunk, callback) {
    return super.write(chunk, callback);
  }
}

class IgnoresCallback extends Writable {
  override write(chunk) {
    return super.write(chunk);
  }
}

type Write = (chunk: unknown, done: (error?: Error) => void) => void;

describe.each<[string, (write: Write) => any]>([
  ['streamx', (write) => new streamx.Writable({ write })],
  [
    'a subclass that forwards the callback',
    (write) => new ForwardsCallback({ write: (chunk, _, done) => write(chunk, done) }),
  ],
  [
    'a subclass that ignores the callback',
    (write) => new IgnoresCallback({ write: (chunk, _, done) => write(chunk, done) }),
  ],
])('%s', (_, make) => {
  function collecting() {
    const chunks: string[] = [];
    const target = make((chunk, done) => {
      chunks.push(String(chunk));
      setImmediate(done);
    });
    return { chunks, target };
  }

  it('gets every item, tracked or not', async () => {
    const { items, done } = tracked();
    for (const source of [items, pipeline(ROWS)]) {
      const { chunks, target } = collecting();
      await source.into(target);
      expect(chunks).toEqual(ROWS);
    }
    expect(done()).toBe(ROWS.length);
  });

  it.each([true, false])('has no item acknowledged if its write fails (close: %s)', async (close) => {
    const { items, done } = tracked(['a', 'b']);
    const target = make((_chunk, answer) => queueMicrotask(() => answer(new Error('disk full'))));
    await expect(items.into(target, { close })).rejects.toThrow('disk full');
    expect(done()).toBe(0);
  });

  it('lets the run end when it is left open, or when a stage fails', async () => {
    const { items, statuses } = tracked(['a']);
    await items.into(collecting().target, { close: false });
    expect(statuses).toHaveLength(1);
    const failing = pipeline(['a', 'b']).map((row) => (row === 'a' ? row : Promise.reject('why')));
    await expect(failing.into(collecting().target)).rejects.toBe('why');
  });
});

it('keeps few untracked items for a stream that never calls back or asks for a drain', async () => {
  const items = pipeline(ROWS);
  let mostHeld = 0;
  const target = new streamx.Writable();
  target.write = () => {
    mostHeld = Math.max(mostHeld, items.stats().stages.at(-1)!.held);
    return true;
  };
  await items.into(target);
  expect(mostHeld).toBeLessThan(1100);
});

it('writes an entry of tar-stream', async () => {
  const pack = tar.pack();
  const archive = text(pack);
  await pipeline(ROWS).into(pack.entry({ name: 'rows', size: ALL.length }));
  pack.finalize();
  expect((await archive).includes(ALL)).toBe(true);
});

describe.each([['sonic-boom', SonicBoom], ...(Utf8Stream ? [['fs.Utf8Stream', Utf8Stream]] : [])])(
  '%s',
  (_, Stream) => {
    it.each([false, true])('gets every item (sync: %s)', async (sync) => {
      const dest = newFile();
      const { items, done } = tracked();
      await items.into(new Stream({ dest, sync }));
      expect([fs.readFileSync(dest, 'utf8') === ALL, done()]).toEqual([true, ROWS.length]);
    });

    it('has no item acknowledged if the file cannot be written', async () => {
      const { items, done } = tracked(['a', 'b']);
      const target = new Stream({ fd: fs.openSync(newFile(), 'r'), minLength: 4096 });
      await expect(items.into(target)).rejects.toHaveProperty('code');
      expect(done()).toBe(0);
    });
  },
);

it.each(['gzip', 'identity'])('writes a response behind compression, as %s', async (encoding) => {
  const server = http.createServer();
  const reply = fetch(await listen(server), { headers: { 'accept-encoding': encoding } });
  const body = reply.then((response) => response.text());
  const [request, response] = await once(server, 'request');
  compression()(request, response, () => response.setHeader('content-type', 'text/plain'));
  const { items, done } = tracked();
  await items.into(response);
  expect((await reply).headers.get('content-encoding') ?? 'identity').toBe(encoding);
  expect([(await body) === ALL, done()]).toEqual([true, ROWS.length]);
});

describe.each(['response', 'stream'])('an HTTP/2 %s', (kind) => {
  async function connect() {
    const server = http2.createServer();
    const session = http2.connect(await listen(server));
    onTestFinished(() => session.destroy());
    const client = session.request().on('error', () => {});
    const [, response] = await once(server, 'request');
    if (kind === 'stream') response.stream.respond();
    return { client, target: kind === 'stream' ? response.stream : response };
  }

  it('gets every item', async () => {
    const { client, target } = await connect();
    const { items, done } = tracked();
    const [body] = await Promise.all([text(client), items.into(target)]);
    expect([body === ALL, done()]).toEqual([true, ROWS.length]);
  });

  it('acknowledges no item when the client cancels the stream', async () => {
    const { client, target } = await connect();
    client.on('response', () => client.close(http2.constants.NGHTTP2_CANCEL));
    const { items, done } = tracked(['x'.repeat(4_000_000)]);
    await expect(items.into(target)).rejects.toThrow();
    expect(done()).toBe(0);
  });
});
