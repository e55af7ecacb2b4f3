const LF = 10;

/** Cuts pieces of text into lines, at LF, CRLF and CR. */
export class Splitter {
  /** The start of a line that has not ended yet. */
  partial = '';
  #text = '';
  #at = 0;
  /** Where the next LF and CR are, or -1. Each is looked for again only once it is passed. */
  #lf = -1;
  #cr = -1;
  /** Whether the last piece ended in CR, so that an LF at the start of the next belongs to it. */
  #afterCr = false;

  /** Only once `next` has given `undefined`. */
  feed(text: string): void {
    if (text === '') return;
    this.#text = text;
    this.#at = this.#afterCr && text.charCodeAt(0) === LF ? 1 : 0;
    this.#afterCr = false;
    this.#lf = text.indexOf('\n', this.#at);
    this.#cr = text.indexOf('\r', this.#at);
  }

  /** `undefined` when it needs more text. */
  next(): string | undefined {
    const text = this.#text;
    const start = this.#at;
    const atCr = this.#cr >= 0 && (this.#lf < 0 || this.#cr < this.#lf);
    const end = atCr ? this.#cr : this.#lf;
    if (end < 0) {
      this.partial += text.slice(start);
      this.#text = '';
      return undefined;
    }
    const at = (this.#at = atCr && this.#lf === end + 1 ? end + 2 : end + 1);
    if (this.#lf >= 0 && this.#lf < at) this.#lf = text.indexOf('\n', at);
    if (atCr) {
      this.#cr = text.indexOf('\r', at);
      this.#afterCr = end === text.length - 1;
    }
    const line = this.partial + text.slice(start, end);
    this.partial = '';
    return line;
  }
}
