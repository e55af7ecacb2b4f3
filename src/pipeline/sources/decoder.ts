// Turns bytes into text, whole lines at a time. That needs no streaming decoder, which is several times slower,
// and it lets a fault be pinned to its line.
const LF = 10;
const CR = 13;
/** No encoding takes more for one UTF-16 code unit. */
const MOST_BYTES_PER_UNIT = 4;
const NO_BYTES = /* @__PURE__ */ new Uint8Array(0);

/** The longer ones come first. UTF-32 is known only to be refused, since it would pass for UTF-16. */
const MARKS: readonly (readonly [encoding: string, bytes: readonly number[]])[] = [
  ['utf-32', [0xff, 0xfe, 0, 0]],
  ['utf-32', [0, 0, 0xfe, 0xff]],
  ['utf-8', [0xef, 0xbb, 0xbf]],
  ['utf-16le', [0xff, 0xfe]],
  ['utf-16be', [0xfe, 0xff]],
];

export class Decoder {
  /** The default, until a byte-order mark says otherwise. */
  encoding: string;
  /** Set once it has met bytes that do not decode. It has given the lines before them, and gives no more. */
  broken = false;
  readonly #fatal: boolean;
  #decoder: { decode(bytes: Uint8Array, options: { stream: boolean }): string } | undefined;
  /** Bytes in a line end's code unit, and the place among them of the one that is not 0. */
  #width = 1;
  #low = 0;
  /** Those of the line that has not ended yet. */
  #pending: Uint8Array[] = [];
  #pendingLength = 0;

  constructor(encoding: string, fatal: boolean) {
    this.encoding = encoding;
    this.#fatal = fatal;
  }

  /** The line that has not ended yet has at least this length. */
  get leastPending(): number {
    return Math.floor(this.#pendingLength / MOST_BYTES_PER_UNIT);
  }

  /** The text of the lines that `bytes` complete. */
  write(given: Uint8Array): string {
    let bytes = this.#decoder === undefined ? this.#start(this.#after(given), false) : given;
    // Half a code unit waits for its other half.
    if (this.#pendingLength % this.#width !== 0) bytes = concat([this.#lastPendingByte(), bytes]);
    let end = bytes.length - (bytes.length % this.#width);
    while (end > 0 && !this.#endsLine(bytes, end)) end -= this.#width;
    const text = end === 0 ? '' : this.#decode(this.#after(bytes.subarray(0, end)));
    this.#keep(bytes.subarray(end));
    return text;
  }

  /** The text of a last line that has no line end. */
  flush(): string {
    if (this.#pendingLength === 0) return '';
    const rest = this.#after(NO_BYTES);
    return this.#decode(this.#decoder === undefined ? this.#start(rest, true) : rest);
  }

  /** Picks the encoding once there are bytes enough, and gives those after the mark. */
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
    this.#low = encoding === 'utf-16be' ? 1 : 0;
    return bytes.subarray(mark.length);
  }

  /** Whether the code unit before `end` is LF or CR. */
  #endsLine(bytes: Uint8Array, end: number): boolean {
    const start = end - this.#width;
    const low = bytes[start + this.#low];
    return (low === LF || low === CR) && (this.#width === 1 || bytes[start + 1 - this.#low] === 0);
  }

  #decode(bytes: Uint8Array): string {
    const text = this.#tryDecode(bytes);
    if (text !== undefined) return text;
    this.broken = true;
    let good = '';
    for (let start = 0, end = this.#width; end <= bytes.length; end += this.#width) {
      if (!this.#endsLine(bytes, end)) continue;
      const line = this.#tryDecode(bytes.subarray(start, end));
      if (line === undefined) break;
      good += line;
      start = end;
    }
    return good;
  }

  #tryDecode(bytes: Uint8Array): string | undefined {
    try {
      // Unless it streams, Node 20 reads windows-1252 as Latin-1, which has no euro sign or curly quotes.
      return this.#decoder?.decode(bytes, { stream: this.encoding === 'windows-1252' });
    } catch {
      return undefined;
    }
  }

  /** Copies, because a source may use its buffer again. */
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

  /** Takes what is pending, with `bytes` after it. */
  #after(bytes: Uint8Array): Uint8Array {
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
