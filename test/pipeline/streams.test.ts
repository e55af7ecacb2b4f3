import { once } from 'node:events';
import { createReadStream, createWriteStream, readFileSync } from 'node:fs';
import { request } from 'node:http';
import { type AddressInfo, connect, createServer as createTcpServer } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { PassThrough, Writable } from 'node:stream';
import { pipeline as pipeStreams } from 'node:stream/promises';
import { Channel, lines as linesOf, PauseTokenSource, pipeline, track } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { flush, gate, range, throws } from '../support/async.js';
import { serveHttp } from '../support/http.js';
import { folderWith } from '../support/process.js';
import { counter, drops } from '../support/sources.js';

const lines = range(5000).map((n) => `line ${n}`);
const file = () => join(folderWith({ 'in.txt': lines.join('\r\n') }), 'in.txt');

it('reads a file stream, by chunk and through readline', async () => {
  const path = file();
  const chunks = await pipeline(createReadStream(path, { highWaterMark: 1000 })).toArray();
  expect(Buffer.concat(chunks).equals(readFileSync(path))).toBe(true);
  const byLine = createInterface({ input: createReadStream(path), crlfDelay: Infinity });
  expect(
    await pipeline(byLine)
      .map(async (line) => line, { concurrency: 8 })
      .toArray(),
  ).toEqual(lines);
  await expect(pipeline(createReadStream(`${path}.missing`)).toArray()).rejects.toHaveProperty(
    'code',
    'ENOENT',
  );
});

it('destroys a Node stream when the run stops, whether unread, partly read or silent', async () => {
  const [unread, partRead, silent] = [
    createReadStream(file()),
    createReadStream(file(), { highWaterMark: 10 }),
    new PassThrough(),
  ];
  await pipeline(unread).take(0).toArray();
  await expect(pipeline(partRead).forEach(throws('why'))).rejects.toBe('why');
  const controller = new AbortController();
  const result = pipeline(silent, { signal: controller.signal }).toArray();
  await flush();
  controller.abort('stop');
  await expect(result).rejects.toBe('stop');
  expect([unread.destroyed, partRead.destroyed, silent.destroyed]).toEqual([true, true, true]);
});

it('leaves no unhandled error when it closes a file stream that has yet to fail', async () => {
  const stream = createReadStream(`${file()}.missing`);
  await expect(pipeline(stream, { signal: AbortSignal.abort('stop') }).toArray()).rejects.toBe('stop');
  await new Promise<void>((resolve) => (stream.closed ? resolve() : stream.on('close', resolve)));
});

it('reads a fetch body, and hangs up on a server that has gone silent', async () => {
  const hungUp = gate();
  const origin = await serveHttp(({ url }, response) => {
    if (url === '/whole') return void response.end(lines.join('\n'));
    response.on('close', hungUp.open).write('first');
  });
  const body = async (path: string) => (await fetch(`${origin}${path}`)).body!;

  const text = await pipeline((await body('/whole')).pipeThrough(new TextDecoderStream())).reduce(
    (sum, part) => sum + part,
    '',
  );
  expect(text).toBe(lines.join('\n'));
  for await (const _ of pipeline(await body('/silent')).buffer(2)) break;
  await hungUp.promise;
});

it('cancels a web stream during a pending read, and always unlocks it', async () => {
  const cancel = vi.fn();
  const [silent, ended, broken] = [
    new ReadableStream({ cancel }),
    new ReadableStream({ start: (controller) => controller.close() }),
    new ReadableStream({ start: (controller) => controller.error('why') }),
  ];
  const controller = new AbortController();
  const results = Promise.allSettled(
    [pipeline(silent, { signal: controller.signal }), pipeline(ended), pipeline(broken)].map((items) =>
      items.toArray(),
    ),
  );
  controller.abort('stop');
  expect((await results).map((result: any) => result.reason ?? result.value)).toEqual(['stop', [], 'why']);
  expect([cancel.mock.calls, silent.locked, ended.locked, broken.locked]).toEqual([
    [['stop']],
    false,
    false,
    false,
  ]);
});

it.each([true, false])('writes into a web stream (close: %s)', async (close) => {
  const sink = { write: vi.fn(flush), close: vi.fn() };
  const stream = new WritableStream(sink);
  await pipeline(range(3)).into(stream, { close });
  expect([sink.write.mock.calls.length, sink.close.mock.calls.length, stream.locked]).toEqual([
    3,
    Number(close),
    false,
  ]);
});

it("aborts a web stream with the run's error, and fails with the stream's", async () => {
  const abort = vi.fn();
  await expect(pipeline([1]).map(throws('why')).into(new WritableStream({ abort }))).rejects.toBe('why');
  expect(abort.mock.calls).toEqual([['why']]);

  const { dropped, onDrop } = drops();
  await expect(pipeline([1], { onDrop }).into(new WritableStream({ write: throws('full') }))).rejects.toBe(
    'full',
  );
  const controller = new AbortController();
  const stuck = new WritableStream({ write: () => (controller.abort('stop'), gate().promise) });
  await expect(pipeline([2], { onDrop, signal: controller.signal }).into(stuck)).rejects.toBe('stop');
  expect(dropped).toEqual([[1, 'into']]);
});

it("is a source for Node's own pipeline, and for a web stream", async () => {
  const path = join(folderWith({}), 'out.txt');
  await pipeStreams(
    pipeline(lines).map(async (line) => `${line}\n`, { concurrency: 4 }),
    createWriteStream(path),
  );
  expect(readFileSync(path, 'utf8')).toBe(`${lines.join('\n')}\n`);
  expect(await pipeline((ReadableStream as any).from(pipeline(range(3)))).toArray()).toEqual(range(3));

  const source = counter();
  const broken = new Writable({ objectMode: true, write: (_, __, done) => done(new Error('full')) });
  await expect(pipeStreams(pipeline(source).buffer(4), broken)).rejects.toThrow('full');
  await flush();
  expect(source.closed).toBe(1);
});

it('misses no error or line of a source that it is slow to pull', async () => {
  const source = new PauseTokenSource();
  await source.pause();
  const [missing, input] = [createReadStream(`${file()}.missing`), new PassThrough()];
  const results = Promise.allSettled(
    [missing, createInterface({ input })].map((items) => pipeline(items, { pause: source.token }).toArray()),
  );
  input.end('a\nb');
  await new Promise<void>((resolve) => missing.on('close', resolve));
  source.resume();
  expect(await results).toMatchObject([{ reason: { code: 'ENOENT' } }, { value: ['a', 'b'] }]);
  const locked = new ReadableStream();
  locked.getReader();
  await expect(pipeline(locked).toArray()).rejects.toThrow(/locked/);
});

it('catches the error of a stream that flatMap returned and cannot read yet', async () => {
  const source = new PauseTokenSource();
  const onError = vi.fn();
  const missing = gate();
  const open = (path: string) => (void source.pause(), createReadStream(path).on('close', missing.open));
  const run = pipeline([`${file()}.missing`], { pause: source.token })
    .flatMap(open, { onError })
    .toArray();
  await missing.promise;
  source.resume();
  await run;
  expect(onError.mock.calls[0]![0].code).toBe('ENOENT');
});

it('refuses a readline interface that has closed, whose iterator would hang', async () => {
  const closed = createInterface({ input: new PassThrough() });
  closed.close();
  await expect(pipeline(closed).toArray()).rejects.toThrow(
    'the readline interface closed before it was read',
  );
});

it('lets a handler answer an upload that a stage has refused', async () => {
  const url = await serveHttp((upload, response) =>
    pipeline(upload)
      .forEach(throws('bad row'))
      .catch(() => response.writeHead(400).end()),
  );
  const client = request(url, { method: 'POST' });
  client.write('the first part');
  expect((await once(client, 'response'))[0].statusCode).toBe(400);
  client.on('error', () => {});
});

it("writes a server's response, and ends the run when the client disconnects", async () => {
  const ended = gate<unknown>();
  const quiet = new Channel<string>({ capacity: 1 });
  quiet.trySend('first');
  const url = await serveHttp(({ url: path }, response) =>
    pipeline(path === '/whole' ? lines : quiet)
      .into(response)
      .catch(ended.open),
  );
  expect(await (await fetch(`${url}/whole`)).text()).toBe(lines.join(''));
  await (await fetch(url)).body!.cancel();
  expect(await ended.promise).toHaveProperty('code', 'ERR_STREAM_PREMATURE_CLOSE');
});

it('aborts a body that a later stage is reading', async () => {
  const url = await serveHttp((_, response) => response.write('the start'));
  const run = pipeline([url, url])
    .map((address, { signal }) => fetch(address, { signal }))
    .forEach((response, { index }) => (index === 0 ? response.text() : throws('why')()), { concurrency: 2 });
  await expect(run).rejects.toBe('why');
});

describe('a half-open socket whose client has sent all its lines', () => {
  async function serve(handle) {
    const server = createTcpServer({ allowHalfOpen: true }).listen(0, '127.0.0.1');
    await once(server, 'listening');
    const client = connect((server.address() as AddressInfo).port, '127.0.0.1').end('a\nb\n');
    const [socket] = await once(server, 'connection');
    const closed = once(server.close(), 'close');
    const [replies, outcome] = await Promise.all([client.toArray(), handle(socket).catch((error) => error)]);
    await closed;
    return [replies.join(''), outcome];
  }
  const batchOf = (source) => pipeline<string>(source).batch({ size: 10 });

  it('gets the replies that the stages still held', async () => {
    const echo = (socket) => batchOf(linesOf(socket)).map(String).into(socket);
    expect(await serve(echo)).toEqual(['a,b', undefined]);
  });

  it('gets what onSettled writes, and is then ended', async () => {
    const acknowledge = (socket) =>
      batchOf(track(linesOf(socket), { onSettled: (line) => socket.write(line) })).forEach(flush);
    expect(await serve(acknowledge)).toEqual(['ab', undefined]);
  });

  it('is destroyed when the run fails', async () => {
    expect(await serve((socket) => batchOf(socket).forEach(throws('bad')))).toEqual(['', 'bad']);
  });

  it("is closed at its own end when it is a call's result, or is read by a loop", async () => {
    const flatten = (socket) =>
      pipeline([socket])
        .flatMap((one) => linesOf(one))
        .batch({ size: 10 })
        .map(() => socket.destroyed)
        .toArray();
    expect(await serve(flatten)).toEqual(['', [true]]);
    const loop = async (socket) => {
      for await (const _ of linesOf(socket));
      return socket.destroyed;
    };
    expect(await serve(loop)).toEqual(['', true]);
  });
});
