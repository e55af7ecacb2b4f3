// `lines`: reads chunks from a source, decodes them with a `Decoder`, and cuts the text with a `Splitter`.
import { checkCount, checkFlag, checkOptions, orDefault, show, wrongType } from '../../core/arguments.js';
import { captureContext } from '../../core/platform/async-context.js';
import { afterYield, loopShouldYield, soon } from '../../core/schedule/time-slice.js';
import { codedError } from '../../core/errors.js';
import { warnOfMistakes } from '../../core/mistakes.js';
import type { Resource } from '../../core/wait/resource.js';
import type { Exit } from '../tracking/lineage.js';
import { Decoder } from './decoder.js';
import { acceptSource, isTracked, openReader, type Source } from './open.js';
import { type Closing, Reader, type ReaderEvents } from './reader.js';
import { iteratorOver } from './shared.js';
import { Splitter } from './splitter.js';

/** A chunk may be a whole file, which can be more than a string holds. So we decode at most this many bytes at once. */
const MAX_DECODE_BYTES = 2 ** 18;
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
  /** The part of the latest chunk that has not been decoded yet. */
  #bytes: Uint8Array | undefined;
  #lineCount = 0;
  /** The time slice is shared out by resource. If all readers used `LINES`, a busy reader would starve the others. */
  readonly #resource: Resource = { ...LINES };
  #atStart = true;
  #flushed = false;

  constructor(events: ReaderEvents, source: unknown, decoder: Decoder, maxLength: number, wanted: boolean) {
    super(events);
    this.#decoder = decoder;
    this.#maxLength = maxLength;
    const inner = this.innerEvents(() =>
      this.#inner.arrivesFromPromise ? this.#resume() : soon(this.#resource, '', this.#resume),
    );
    // The pipeline's items are lines, so its `onDrop` must not get a chunk. An unread chunk goes back to its source.
    this.#inner = openReader(source, { ...inner, dropped: () => false }, wanted);
    this.runsUserCode = this.#inner.runsUserCode;
  }

  protected pull(): void {
    try {
      let line = this.#splitter.next();
      while (line === undefined) {
        if (!this.#feed()) return;
        line = this.#splitter.next();
      }
      this.#checkLength(line.length);
      this.#lineCount++;
      this.give(withoutMarks(line), undefined);
    } catch (error) {
      this.end({ error });
    }
  }

  protected shut(exit: Exit, isCallResult: boolean): Closing {
    this.isReadPending = false;
    return this.closeInner(this.#inner, exit, isCallResult);
  }

  readonly #resume = (): void => {
    if (this.isReadPending) this.#caller.runInAsyncScope(() => this.pull(), undefined);
  };

  /** Gives the splitter more text. Returns false if we have to wait for the source, or if the source has ended. */
  #feed(): boolean {
    const inner = this.#inner;
    // A line can be both too long and invalid. In small chunks its length shows first, so the length is always checked first.
    this.#checkLength(this.#splitter.partial.length + this.#decoder.minPendingLength);
    if (this.#decoder.broken) throw this.#encodingError();
    if (this.#bytes !== undefined) return this.#decode(this.#bytes);
    // A source that is always ready may give chunk after chunk with no line ending, which would block the event
    // loop. So we yield when the time slice is spent.
    if (inner.idle && loopShouldYield(this.#resource)) afterYield(this.#resource, '', this.#resume);
    else if (inner.idle) inner.read();
    if (this.exit !== undefined) return false;
    if (!inner.holding) return inner.ended && this.#finish();
    inner.lineage?.markDone();
    const chunk = inner.take();
    if (typeof chunk !== 'string') return this.#decode(bytesOf(chunk));
    this.#splitter.feed(this.#decoder.flush() + (this.#atStart ? chunk.replace(/^\uFEFF/, '') : chunk));
    this.#atStart &&= chunk === '';
    return true;
  }

  #decode(bytes: Uint8Array): true {
    this.#atStart = false;
    this.#bytes = bytes.length > MAX_DECODE_BYTES ? bytes.subarray(MAX_DECODE_BYTES) : undefined;
    this.#splitter.feed(this.#decoder.write(bytes.subarray(0, MAX_DECODE_BYTES)));
    return true;
  }

  /** Handles the end of the source. Text after the last line ending is a line too, unless a failure has cut it short. */
  #finish(): boolean {
    const { failure } = this.#inner;
    if (failure !== undefined || this.#flushed) {
      this.end(failure);
      return false;
    }
    this.#flushed = true;
    const rest = this.#decoder.flush();
    if (!this.#decoder.broken && withoutMarks(this.#splitter.partial + rest) !== '')
      this.#splitter.feed(`${rest}\n`);
    return true;
  }

  #checkLength(length: number): void {
    if (length <= this.#maxLength) return;
    throw this.#lineError('ERR_LINE_TOO_LONG', `is longer than maxLength, ${this.#maxLength} characters`);
  }

  #encodingError(): Error {
    const { encoding } = this.#decoder;
    const problem =
      encoding === 'utf-32'
        ? 'starts with the byte-order mark of UTF-32, which cannot be read: save the text as UTF-8'
        : `is not valid ${encoding}: give the right encoding, or fatal: false`;
    return this.#lineError('ERR_ENCODING', problem);
  }

  #lineError(code: string, problem: string): Error {
    const line = this.#lineCount + 1;
    return Object.assign(codedError(code, `line ${line} ${problem}`), { line });
  }
}

/** Files that were joined with `cat` each keep their byte-order mark, so any line may start with one or more. */
function withoutMarks(line: string): string {
  return line.startsWith('\uFEFF') ? line.replace(/^\uFEFF+/, '') : line;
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
    // Node's own APIs call this encoding 'utf16le', which `TextDecoder` does not know.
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
 * start selects UTF-8 or UTF-16, and is removed. So is a mark at the start of a later line, which is what
 * joining files leaves behind. Joined files must share one encoding, and each must end with a line ending.
 * The result can be read only once.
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
  warnOfMistakes('lines', options, 'encoding fatal maxLength');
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
