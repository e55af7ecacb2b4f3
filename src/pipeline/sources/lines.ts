import { checkCount, checkFlag, checkOptions, orDefault, show, wrongType } from '../../core/arguments.js';
import { captureContext } from '../../core/platform/async-context.js';
import { afterYield, loopShouldYield, soon } from '../../core/schedule/time-slice.js';
import { codedError } from '../../core/errors.js';
import type { Resource } from '../../core/wait/resource.js';
import type { Exit } from '../tracking/lineage.js';
import { Decoder } from './decoder.js';
import { acceptSource, isTracked, openReader, type Source } from './open.js';
import { type Closing, Reader, type ReaderEvents } from './reader.js';
import { iteratorOver } from './shared.js';
import { Splitter } from './splitter.js';

/** A larger chunk is decoded in parts, since a whole file may be more than a string can hold. */
const MOST_BYTES = 2 ** 18;
const LINES: Resource = { label: 'lines' };

/** Options for {@link lines}. */
export interface LinesOptions {
  /**
   * The encoding of bytes that do not start with a byte-order mark. It may be any label that `TextDecoder`
   * knows, such as `'windows-1252'`.
   *
   * @defaultValue `'utf-8'`
   */
  encoding?: string | undefined;
  /**
   * Whether bytes that cannot be decoded fail the source, with the code `ERR_ENCODING`. With `false`, they
   * become the replacement character U+FFFD.
   *
   * @defaultValue `true`
   */
  fatal?: boolean | undefined;
  /**
   * The most characters in one line. A longer line fails the source with the code `ERR_LINE_TOO_LONG`.
   *
   * @defaultValue 16,777,216
   */
  maxLength?: number | undefined;
}

class LineReader extends Reader {
  readonly #inner: Reader;
  readonly #decoder: Decoder;
  readonly #splitter = new Splitter();
  readonly #maxLength: number;
  readonly #caller = captureContext();
  /** What is left of the latest chunk. */
  #bytes: Uint8Array | undefined;
  #count = 0;
  /** The time slice is shared out by resource. If all readers used `LINES`, a busy reader would starve the others. */
  readonly #resource: Resource = { ...LINES };
  #atStart = true;
  #flushed = false;

  constructor(events: ReaderEvents, source: unknown, decoder: Decoder, maxLength: number, wanted: boolean) {
    super(events);
    this.#decoder = decoder;
    this.#maxLength = maxLength;
    const inner = this.innerEvents(() =>
      this.#inner.inOwnStack ? this.#goOn() : soon(this.#resource, '', this.#goOn),
    );
    // A chunk is no item of the pipeline's, so it is left to its own source to account for.
    this.#inner = openReader(source, { ...inner, dropped: () => false }, wanted);
    this.works = this.#inner.works;
  }

  protected pull(): void {
    try {
      let line: string | undefined;
      while ((line = this.#splitter.next()) === undefined) if (!this.#feed()) return;
      this.#checkLength(line.length);
      this.#count++;
      this.give(line, undefined);
    } catch (error) {
      this.end({ error });
    }
  }

  protected shut(exit: Exit, patient: boolean): Closing {
    this.pulling = false;
    return this.closeInner(this.#inner, exit, patient);
  }

  readonly #goOn = (): void => {
    if (this.pulling) this.#caller.runInAsyncScope(() => this.pull(), undefined);
  };

  /** Gives the splitter more. False if that has to wait, or there is no more. */
  #feed(): boolean {
    const inner = this.#inner;
    if (this.#decoder.broken) throw this.#undecodable();
    this.#checkLength(this.#splitter.partial.length + this.#decoder.leastPending);
    if (this.#bytes !== undefined) return this.#decode(this.#bytes);
    // A source that is always ready may give chunk after chunk with no line end.
    if (inner.idle && loopShouldYield(this.#resource)) afterYield(this.#resource, '', this.#goOn);
    else if (inner.idle) inner.read();
    if (this.exit !== undefined) return false;
    if (!inner.holding) return inner.ended && this.#finish();
    inner.lineage?.finish();
    const chunk = inner.take();
    if (typeof chunk !== 'string') return this.#decode(bytesOf(chunk));
    this.#splitter.feed(this.#decoder.flush() + (this.#atStart ? chunk.replace(/^\uFEFF/, '') : chunk));
    this.#atStart &&= chunk === '';
    return true;
  }

  #decode(bytes: Uint8Array): true {
    this.#atStart = false;
    this.#bytes = bytes.length > MOST_BYTES ? bytes.subarray(MOST_BYTES) : undefined;
    this.#splitter.feed(this.#decoder.write(bytes.subarray(0, MOST_BYTES)));
    return true;
  }

  /** A line that a failure has cut short is not given. */
  #finish(): boolean {
    const { failure } = this.#inner;
    if (failure !== undefined || this.#flushed) return (this.end(failure), false);
    this.#flushed = true;
    const rest = this.#decoder.flush();
    if (!this.#decoder.broken && this.#splitter.partial + rest !== '') this.#splitter.feed(`${rest}\n`);
    return true;
  }

  #checkLength(length: number): void {
    if (length <= this.#maxLength) return;
    throw this.#fault('ERR_LINE_TOO_LONG', `is longer than maxLength, ${this.#maxLength} characters`);
  }

  #undecodable(): Error {
    const { encoding } = this.#decoder;
    const fault =
      encoding === 'utf-32'
        ? 'starts with the byte-order mark of UTF-32, which cannot be read: save the text as UTF-8'
        : `is not valid ${encoding}: give the right encoding, or fatal: false`;
    return this.#fault('ERR_ENCODING', fault);
  }

  #fault(code: string, fault: string): Error {
    const line = this.#count + 1;
    return Object.assign(codedError(code, `line ${line} ${fault}`), { line });
  }
}

function bytesOf(chunk: unknown): Uint8Array {
  if (ArrayBuffer.isView(chunk)) return new Uint8Array(chunk.buffer, chunk.byteOffset, chunk.byteLength);
  if (Object.prototype.toString.call(chunk) === '[object ArrayBuffer]')
    return new Uint8Array(chunk as ArrayBuffer);
  throw wrongType('each chunk of the source of lines', 'bytes or text', chunk);
}

function readEncoding(label: unknown): string {
  if (label === undefined) return 'utf-8';
  if (typeof label !== 'string') throw wrongType('encoding', 'a string', label);
  try {
    // Node's name for it is not one of TextDecoder's.
    return new TextDecoder(label === 'utf16le' ? 'utf-16le' : label).encoding;
  } catch {
    throw new RangeError(
      `encoding must be one that TextDecoder knows, such as "windows-1252", got ${show(label)}`,
    );
  }
}

/**
 * Splits a source of bytes or text, such as a file's stream or a response's body, into lines.
 *
 * A line ends at LF, CRLF or CR, and the line ending is removed. The last line needs no line ending, so if a
 * client disconnects partway through a record, the last line may be half a record. A byte-order mark at the
 * start selects UTF-8 or UTF-16, and is removed. The result can be read only once.
 *
 * If a line is too long or cannot be decoded, the error is thrown after the lines before it. The error's
 * `line` property is the number of that line, counted from 1.
 *
 * To read gzip, pass the stream that Node's own `stream.pipeline(input, createGunzip(), () => {})` returns.
 * Unlike `input.pipe(...)`, that stream passes on the errors of `input`.
 *
 * Cancel safety: the source is closed however the reading ends.
 *
 * @throws `TypeError` if `source` is a string, or comes from {@link track}. To track lines, write
 * `track(lines(source), callbacks)`.
 * @throws `RangeError` if `TextDecoder` does not know the `encoding`.
 *
 * @example
 * ```ts
 * import { lines } from 'millrace';
 *
 * for await (const line of lines(['one\ntw', 'o\r\n'])) console.log(line);
 * // → one
 * // → two
 * ```
 */
export function lines(
  source: Source<string | ArrayBufferView | ArrayBuffer>,
  options?: LinesOptions,
): AsyncIterableIterator<string> {
  if (typeof source === 'string') {
    throw wrongType('source', 'chunks of bytes or text, such as createReadStream(path) or [text]', source);
  }
  acceptSource('source', source);
  if (isTracked(source))
    throw new TypeError('lines cannot take a tracked source: use track(lines(source), …)');
  checkOptions(options);
  const decoder = new Decoder(readEncoding(options?.encoding), checkFlag('fatal', options?.fatal, true));
  const maxLength = checkCount('maxLength', orDefault(options?.maxLength, 2 ** 24), 1);
  return iteratorOver(LINES, (events, wanted) => new LineReader(events, source, decoder, maxLength, wanted));
}
