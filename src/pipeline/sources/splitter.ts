const LF = 10;

/** Cuts pieces of text into lines, at LF, CRLF and CR. */
export class Splitter {
  /** The start of a line that has not ended yet. */
  partial = '';
  #text = '';
  #position = 0;
  /** The positions of the next LF and CR, or -1. They are remembered, or text with no CR would be searched to its end for every line. */
  #lf = -1;
  #cr = -1;
  /** Whether the last piece ended in CR, in which case an LF at the start of the next piece is the rest of a CRLF. */
  #afterCr = false;

  /** Adds the next piece of text. Call this only after `next` has returned `undefined`. */
  feed(text: string): void {
    if (text === '') return;
    this.#text = text;
    this.#position = this.#afterCr && text.charCodeAt(0) === LF ? 1 : 0;
    this.#afterCr = false;
    this.#lf = text.indexOf('\n', this.#position);
    this.#cr = text.indexOf('\r', this.#position);
  }

  /** Returns the next line, or `undefined` if more text is needed. */
  next(): string | undefined {
    const text = this.#text;
    const start = this.#position;
    const atCr = this.#cr >= 0 && (this.#lf < 0 || this.#cr < this.#lf);
    const end = atCr ? this.#cr : this.#lf;
    if (end < 0) {
      this.partial += text.slice(start);
      this.#text = '';
      return undefined;
    }
    const at = atCr && this.#lf === end + 1 ? end + 2 : end + 1;
    this.#position = at;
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
