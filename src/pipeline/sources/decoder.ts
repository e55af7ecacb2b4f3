// Turns bytes into text for `lines`. A chunk may end in the middle of a character, but a streaming `TextDecoder` is
// several times slower than a plain call. So we hold back the bytes after the last line ending, and decode only
// whole lines. That also lets us say which line has invalid bytes.
//
// Invariant: neither the text nor the error depends on where the chunks were cut.
const LF = 10;
const CR = 13;
/** The most bytes that one UTF-16 code unit of text can take. ISO-2022-JP may put an escape sequence on each side. */
const MAX_BYTES_PER_UNIT = 4;
const MAX_BYTES_PER_ESCAPED_UNIT = 8;
/**
 * In these encodings, a line can affect the next: ISO-2022-JP keeps its character set, and in the others a broken
 * character can run into the line ending. They are always decoded one line at a time, however many lines a chunk has.
 */
const LINE_BY_LINE = ['iso-2022-jp', 'shift_jis', 'euc-jp', 'euc-kr', 'big5', 'gbk', 'gb18030'];
const NO_BYTES = /* @__PURE__ */ new Uint8Array(0);

/** Byte-order marks, longest first. UTF-32 cannot be decoded, but it is listed so that it is not mistaken for UTF-16. */
const MARKS: readonly (readonly [encoding: string, bytes: readonly number[]])[] = [
  ['utf-32', [0xff, 0xfe, 0, 0]],
  ['utf-32', [0, 0, 0xfe, 0xff]],
  ['utf-8', [0xef, 0xbb, 0xbf]],
  ['utf-16le', [0xff, 0xfe]],
  ['utf-16be', [0xfe, 0xff]],
];

export class Decoder {
  /** The encoding from the options, unless a byte-order mark at the start selects another. */
  encoding: string;
  /** True once a line has failed to decode. The lines before that line were returned, and the decoder must not be used again. */
  broken = false;
  readonly #fatal: boolean;
  #decoder: { decode(bytes: Uint8Array, options: { stream: boolean }): string } | undefined;
  /** The number of bytes in an LF or a CR: 2 in UTF-16, and otherwise 1. */
  #width = 1;
  /** Which of those bytes holds the character's code. In UTF-16 the other byte is 0. */
  #codeOffset = 0;
  /** The bytes of the line that has not ended yet. */
  #pending: Uint8Array[] = [];
  #pendingLength = 0;
  /** The number of bytes in the line that failed to decode. */
  #brokenLength = 0;

  constructor(encoding: string, fatal: boolean) {
    this.encoding = encoding;
    this.#fatal = fatal;
  }

  /** The fewest characters that the next line can have, judging by its bytes. That line is unfinished or invalid. */
  get minPendingLength(): number {
    const bytes = this.broken ? this.#brokenLength : this.#pendingLength;
    return Math.floor(
      bytes / (this.encoding === 'iso-2022-jp' ? MAX_BYTES_PER_ESCAPED_UNIT : MAX_BYTES_PER_UNIT),
    );
  }

  /** Returns the text of the lines that this chunk completes. */
  write(given: Uint8Array): string {
    let bytes = this.#decoder === undefined ? this.#start(this.#takePending(given), false) : given;
    // If the last chunk ended in the middle of a UTF-16 code unit, move that byte here, so that the units line up.
    if (this.#pendingLength % this.#width !== 0) bytes = concat([this.#lastPendingByte(), bytes]);
    let end = bytes.length - (bytes.length % this.#width);
    while (end > 0 && !this.#endsLine(bytes, end)) end -= this.#width;
    const text = end === 0 ? '' : this.#decode(this.#takePending(bytes.subarray(0, end)));
    this.#keep(bytes.subarray(end));
    return text;
  }

  /** Returns the text of a last line that has no line ending. */
  flush(): string {
    if (this.#pendingLength === 0) return '';
    const rest = this.#takePending(NO_BYTES);
    return this.#decode(this.#decoder === undefined ? this.#start(rest, true) : rest);
  }

  /** Picks the encoding, and returns the bytes after the mark. Bytes that may be the start of a mark are held back. */
  #start(bytes: Uint8Array, last: boolean): Uint8Array {
    const [encoding, mark] = MARKS.find(
      ([, candidate]) =>
        (!last || bytes.length >= candidate.length) &&
        candidate.every((byte, index) => index >= bytes.length || bytes[index] === byte),
    ) ?? [this.encoding, []];
    if (bytes.length < mark.length) {
      this.#keep(bytes);
      return NO_BYTES;
    }
    this.encoding = encoding;
    this.broken = encoding === 'utf-32';
    if (this.broken) return NO_BYTES;
    this.#decoder = new TextDecoder(encoding, { fatal: this.#fatal, ignoreBOM: true });
    this.#width = encoding.startsWith('utf-16') ? 2 : 1;
    this.#codeOffset = encoding === 'utf-16be' ? 1 : 0;
    return bytes.subarray(mark.length);
  }

  /** Whether the code unit before `end` is LF or CR. */
  #endsLine(bytes: Uint8Array, end: number): boolean {
    const start = end - this.#width;
    const low = bytes[start + this.#codeOffset];
    return (low === LF || low === CR) && (this.#width === 1 || bytes[start + 1 - this.#codeOffset] === 0);
  }

  #decode(bytes: Uint8Array): string {
    const text = LINE_BY_LINE.includes(this.encoding) ? undefined : this.#tryDecode(bytes, true);
    return text ?? this.#decodeEachLine(bytes);
  }

  /** Returns the text up to the first line that does not decode. */
  #decodeEachLine(bytes: Uint8Array): string {
    let text = '';
    for (let start = 0, end = this.#width; start < bytes.length; end += this.#width) {
      const hasEnding = end <= bytes.length && this.#endsLine(bytes, end);
      if (!hasEnding && end < bytes.length) continue;
      const lineBytes = bytes.subarray(start, end);
      const line = this.#tryDecode(lineBytes, hasEnding);
      if (line === undefined) {
        this.broken = true;
        this.#brokenLength = lineBytes.length - (hasEnding ? this.#width : 0);
        break;
      }
      text += line;
      start = end;
    }
    return text;
  }

  #tryDecode(bytes: Uint8Array, moreMayFollow: boolean): string | undefined {
    // Two encodings need a streaming call. ISO-2022-JP must keep its character set for the next line. And in a plain
    // call Node 20 reads windows-1252 as Latin-1, which has no euro sign or curly quotes.
    const stream = this.encoding === 'windows-1252' || (this.encoding === 'iso-2022-jp' && moreMayFollow);
    try {
      return this.#decoder?.decode(bytes, { stream });
    } catch {
      return undefined;
    }
  }

  /** Holds bytes back for later. They are copied, because a source may use its buffer again for the next chunk. */
  #keep(bytes: Uint8Array): void {
    if (bytes.length === 0) return;
    this.#pending.push(new Uint8Array(bytes));
    this.#pendingLength += bytes.length;
  }

  #lastPendingByte(): Uint8Array {
    const last = this.#pending.pop() as Uint8Array;
    this.#pending.push(last.subarray(0, -1));
    this.#pendingLength--;
    return last.subarray(-1);
  }

  /** Removes the bytes that were held back, and returns them followed by `bytes`. */
  #takePending(bytes: Uint8Array): Uint8Array {
    const all = this.#pendingLength === 0 ? bytes : concat([...this.#pending, bytes]);
    this.#pending = [];
    this.#pendingLength = 0;
    return all;
  }
}

function concat(parts: readonly Uint8Array[]): Uint8Array {
  const all = new Uint8Array(parts.reduce((length, part) => length + part.length, 0));
  let at = 0;
  for (const part of parts) {
    all.set(part, at);
    at += part.length;
  }
  return all;
}
