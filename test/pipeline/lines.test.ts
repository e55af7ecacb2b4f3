import { AsyncLocalStorage } from 'node:async_hooks';
import { PassThrough } from 'node:stream';
import fc from 'fast-check';
import { Channel, lines, pipeline } from 'millrace';
import { expect, it, vi } from 'vitest';
import { flush, track, spendSlice } from '../support/async.js';
import { drops, trackedSource } from '../support/sources.js';

const ENCODINGS = {
  'utf-8': (text: string) => Buffer.from(text),
  'utf-8 with a mark': (text: string) => Buffer.from(`\uFEFF${text}`),
  'utf-16le': (text: string) => Buffer.from(`\uFEFF${text}`, 'utf16le'),
  'utf-16be': (text: string) => Buffer.from(`\uFEFF${text}`, 'utf16le').swap16(),
  text: (text: string) => `\uFEFF${text}`,
};

async function read(chunks, options?) {
  const seen: unknown[] = [];
  await pipeline(lines(chunks, options))
    .forEach((line) => seen.push(line))
    .catch((error) => seen.push(error));
  return seen;
}

const bytewise = (bytes: Uint8Array) => Array.from(bytes, (byte) => Uint8Array.of(byte));

it.each(Object.entries(ENCODINGS))('splits %s as a plain split does, wherever the chunks end', (_, encode) =>
  fc.assert(
    fc.asyncProperty(
      // The bytes of U+0A0D and U+0D0A look like line ends.
      fc
        .array(fc.constantFrom('a', 'é', '😀', '\u0A0D', '\u0D0A', '\u2028', '\r', '\n'))
        .map((all) => all.join('')),
      fc.array(fc.nat(4)),
      async (text, sizes) => {
        let rest: string | Buffer = encode(text);
        const chunks = sizes.map((size) => {
          const chunk = rest.slice(0, size);
          rest = rest.slice(size);
          return chunk;
        });
        const expected = text.split(/\r\n|\r|\n/);
        if (expected.at(-1) === '') expected.pop();
        expect(await read([...chunks, rest])).toEqual(expected);
      },
    ),
    { seed: 1, numRuns: 300 },
  ),
);

it('reads another encoding, unless a byte-order mark overrides the option', async () => {
  expect(await read([Buffer.from('café', 'latin1')], { encoding: 'windows-1252' })).toEqual(['café']);
  expect(await read([Buffer.from('a\nb', 'utf16le')], { encoding: 'utf16le' })).toEqual(['a', 'b']);
  expect(await read([Buffer.from('\uFEFFcafé')], { encoding: 'windows-1252' })).toEqual(['café']);
});

it.each([(bytes) => [bytes], bytewise])(
  'fails at the line that does not decode, after giving the earlier lines',
  async (split) => {
    const bytes = Buffer.from('one\r\n\r\ncafé\r\nfour', 'latin1');
    const fault = {
      code: 'ERR_ENCODING',
      line: 3,
      message: expect.stringMatching(/^line 3 is not valid utf-8/),
    };
    expect(await read(split(bytes))).toMatchObject(['one', '', fault]);
    expect(await read(split(bytes), { fatal: false })).toEqual(['one', '', 'caf\uFFFD', 'four']);
    expect(await read(split(Buffer.from('a\né').subarray(0, -1)))).toMatchObject(['a', { line: 2 }]);
    expect(await read(split(Uint8Array.of(0xff, 0xfe, 0, 0, 97, 0, 0, 0)))).toMatchObject([
      { message: expect.stringContaining('UTF-32') },
    ]);
  },
);

it.each(['abc', Buffer.from('abc')])(
  'fails at a line that is too long, and closes an endless source',
  async (chunk) => {
    let closed = false;
    function* endless() {
      try {
        yield '12345\n';
        for (;;) yield chunk;
      } finally {
        closed = true;
      }
    }
    const fault = { code: 'ERR_LINE_TOO_LONG', message: 'line 2 is longer than maxLength, 5 characters' };
    expect([await read(endless(), { maxLength: 5 }), closed]).toMatchObject([['12345', fault], true]);
    expect(await read(['ééééé\n123456\n'], { maxLength: 5 })).toMatchObject(['ééééé', fault]);
  },
);

it('accepts a large chunk, an ArrayBuffer, and a buffer that the source reuses', async () => {
  const long = 'é'.repeat(400_000);
  expect(await read([Buffer.from(`a\n${long}\nb`)])).toEqual(['a', long, 'b']);
  expect(await read([Uint8Array.of(97).buffer])).toEqual(['a']);
  function* reusing() {
    const buffer = Buffer.alloc(2);
    for (const text of ['ab', 'c\n']) yield (buffer.write(text), buffer);
  }
  expect(await read(reusing())).toEqual(['abc']);
});

it('gives a line as soon as it ends, and drops a partial line when the source fails', async () => {
  const chunks = new Channel<string>({ capacity: 2 });
  const iterator = lines(chunks);
  const first = track(iterator.next());
  chunks.trySend('a\r');
  await flush();
  expect(first.value).toEqual({ value: 'a', done: false });
  chunks.trySend('\nb');
  chunks.close('why');
  await expect(iterator.next()).rejects.toBe('why');
});

it('closes its stream however the run stops, and misses no error or line however late it is read', async () => {
  const [partRead, unread, broken, ended] = [
    new PassThrough(),
    new PassThrough(),
    new PassThrough(),
    new PassThrough(),
  ];
  partRead.write('a\nb\n');
  await pipeline(lines(partRead)).take(1).toArray();
  await lines(unread).return!();
  expect([partRead.destroyed, unread.destroyed]).toEqual([true, true]);

  const [failing, whole] = [lines(broken), lines(ended)];
  broken.destroy(new Error('why'));
  ended.end('a');
  await flush();
  await expect(failing.next()).rejects.toThrow('why');
  expect(await pipeline(whole).toArray()).toEqual(['a']);
});

it('refuses bad arguments', async () => {
  expect(() => lines('rows.txt')).toThrow('such as createReadStream(path) or [text], got "rows.txt"');
  expect(() => lines(null as never)).toThrow(/^source must be/);
  expect(() => lines([], { encoding: 'klingon' })).toThrow(RangeError);
  for (const name of ['encoding', 'fatal', 'maxLength']) {
    expect(() => lines([], { [name]: 0 })).toThrow(new RegExp(`^${name} must be`));
  }
  expect(await read([1])).toEqual([
    new TypeError('each chunk of the source of lines must be bytes or text, got 1'),
  ]);
});

it('reads the euro sign and the curly quotes of windows-1252', async () => {
  const source = lines([Uint8Array.of(0x80, 0x93, 0xe9, 0x94)], { encoding: 'windows-1252' });
  expect(await pipeline(source).toArray()).toEqual(['€“é”']);
});

it("reads its source in the caller's async context, even after the time slice is used up", async () => {
  const storage = new AsyncLocalStorage<string>();
  function* source() {
    yield storage.getStore() ?? 'none';
  }
  await new Promise((resolve) => setImmediate(resolve));
  storage.run('another', spendSlice);
  expect((await storage.run('mine', () => lines(source()).next())).value).toBe('mine');
});

it.each([
  ['twice at the start', [Buffer.from('\uFEFF\uFEFFa')], ['a']],
  ['that is all of the last file', [Buffer.from('a\n\uFEFF')], ['a']],
  ['at the start of later text', ['', 'a\n', '\uFEFFb'], ['a', 'b']],
  ['in text that follows bytes', [Buffer.from('a\n'), '\uFEFFb'], ['a', 'b']],
  ['at the start of later bytes', [Buffer.from('a\n'), Buffer.from('\uFEFFb\n')], ['a', 'b']],
  ['in a last line with no end', [Buffer.from('a\n\uFEFFb')], ['a', 'b']],
])('removes a byte-order mark %s', async (_, chunks, expected) => {
  expect(await read(chunks)).toEqual(expected);
});

it('keeps a U+FEFF in the middle of a line', async () => {
  expect(await read(['a', '\uFEFFb'])).toEqual(['a\uFEFFb']);
});

it('keeps the character set of ISO-2022-JP from one line to the next', async () => {
  const chunks = bytewise(Buffer.from('\x1b(J\\1\n\\2'));
  expect(await read(chunks, { encoding: 'iso-2022-jp' })).toEqual(['¥1', '¥2']);
});

/** Line endings, marks, escape sequences, and whole and broken characters of several encodings. */
const FRAGMENTS =
  '0a 0d 0d0a 0a00 000a 00 61 5c 2422 efbbbf fffe feff 1b284a 1b2842 1b2442 1b c3a9 e282 f09f9880 3dd8 00de 81 8130 81308130 82a0 a4a2 8f ff'.split(
    ' ',
  );

it.each(
  'utf-8 utf-16le utf-16be windows-1252 windows-1251 iso-8859-7 koi8-r shift_jis euc-jp iso-2022-jp euc-kr big5 gbk gb18030'.split(
    ' ',
  ),
)('gives the same lines and the same error for %s, however the bytes are cut', (encoding) =>
  fc.assert(
    fc.asyncProperty(
      fc.array(fc.constantFrom(...FRAGMENTS), { maxLength: 24, size: 'max' }),
      fc.array(fc.nat(9)),
      fc.record({ fatal: fc.boolean(), maxLength: fc.constantFrom(1, 3, 1000) }),
      async (fragments, sizes, options) => {
        const bytes = Buffer.from(fragments.join(''), 'hex');
        const outcome = async (chunks) => (await read(chunks, { ...options, encoding })).map(String);
        let start = 0;
        const chunks = sizes.map((size) => {
          start += size;
          return bytes.subarray(start - size, start);
        });
        const whole = await outcome([bytes]);
        expect(await outcome([...chunks, bytes.subarray(start)])).toEqual(whole);
        expect(await outcome(bytewise(bytes))).toEqual(whole);
      },
    ),
    { seed: 1, numRuns: 200 },
  ),
);

it('detects a byte-order mark in bytes that follow empty text', async () => {
  expect(await read(['', ENCODINGS['utf-16be']('a\nb')])).toEqual(['a', 'b']);
});

it.each(['utf-16le', 'utf-16be'] as const)(
  'does not split a surrogate pair of %s that contains the byte of a line ending',
  async (encoding) => {
    const text = '\uD80A\uDC00\uD80D\uDC00';
    expect(await read(bytewise(ENCODINGS[encoding](text)))).toEqual([text]);
  },
);

it.each(['utf-8', 'utf-16le'] as const)(
  'counts characters of %s against maxLength, not bytes',
  async (encoding) => {
    const chunks = bytewise(ENCODINGS[encoding]('€€€€€\n')).flatMap((byte) => [byte, new Uint8Array(0)]);
    expect(await read(chunks, { maxLength: 5 })).toEqual(['€€€€€']);
  },
);

it('gives the lines of multi-byte characters that come before an invalid byte in the same chunk', async () => {
  const chunk = Buffer.concat([Buffer.from('é\n€\r'), Uint8Array.of(0xff, 10)]);
  expect(await read([chunk])).toMatchObject(['é', '€', { code: 'ERR_ENCODING', line: 3 }]);
});

it.each(['\n', '\r'])('reads no chunk beyond the bytes that end a line with %j', async (end) => {
  const next = vi.fn(async () => ({ done: next.mock.calls.length > 3, value: Buffer.from(`a${end}`) }));
  const iterator = lines({ [Symbol.asyncIterator]: () => ({ next }) });
  expect((await iterator.next()).value).toBe('a');
  await flush();
  expect(next).toHaveBeenCalledTimes(1);
});

it("gives an unread chunk to its channel's onDrop, and takes no more chunks after an abort", async () => {
  const [own, run, controller] = [vi.fn(), drops(), new AbortController()];
  const chunks = new Channel<string>({ capacity: 2, onDrop: own });
  const result = track(pipeline(lines(chunks), { signal: controller.signal, onDrop: run.onDrop }).toArray());
  await flush();
  chunks.trySend('a\n');
  chunks.trySend('b\n');
  controller.abort('stop');
  await flush();
  expect([result.error, own.mock.calls, run.dropped, chunks.size]).toEqual(['stop', [['a\n']], [], 1]);
});

it('reads no more of a source that aborts the run from inside a read', async () => {
  const controller = new AbortController();
  const next = vi.fn(() => (controller.abort('stop'), { done: next.mock.calls.length > 3, value: 'a' }));
  const source = lines({ [Symbol.iterator]: () => ({ next }) });
  await expect(pipeline(source, { signal: controller.signal }).toArray()).rejects.toBe('stop');
  await flush();
  expect(next).toHaveBeenCalledTimes(1);
});

it('yields to the event loop within a line whose chunks are always ready', async () => {
  let turned = false;
  function* source() {
    // More chunks than one time slice allows.
    for (let count = 0; count < 200_000; count++) {
      if (turned) break;
      yield '';
    }
    yield `turned: ${turned}`;
  }
  setImmediate(() => (turned = true));
  expect((await lines(source()).next()).value).toBe('turned: true');
});

it('says what is wrong with a source or an encoding', () => {
  expect(() => lines('a')).toThrow(/^source must be chunks of bytes or text/);
  expect(() => lines(trackedSource(['a']).items)).toThrow(/^lines cannot take a tracked source/);
  expect(() => lines([], { encoding: 8 as never })).toThrow(
    new TypeError('encoding must be a string, got 8'),
  );
  expect(() => lines([], { encoding: 'klingon' })).toThrow(
    'encoding must be one that TextDecoder knows, such as "windows-1252", got "klingon"',
  );
});
