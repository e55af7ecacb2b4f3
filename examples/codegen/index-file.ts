import { readFile, rename, writeFile } from 'node:fs/promises';

const MARKER = '// codegen: exports go above this line';

/** Each insert reads, changes and writes the file, so two at once would lose one. An actor keeps them apart. */
export class IndexFile {
  readonly #path: string;

  constructor(path: string) {
    this.#path = path;
  }

  /** Throws unless inserts can work. */
  async check(): Promise<void> {
    await this.#read();
  }

  /** Puts `line` above the marker, and leaves every other byte as it is. False if the file has it already. */
  async insert(line: string): Promise<boolean> {
    const { text, markerAt } = await this.#read();
    if (text.includes(line)) return false;
    const newline = /\r\n|\r/.exec(text)?.[0] ?? '\n';
    // By way of a second file, so that an interruption leaves no half-written index.
    await writeFile(
      `${this.#path}.tmp`,
      text.slice(0, markerAt) + line + newline + text.slice(markerAt),
      'latin1',
    );
    await rename(`${this.#path}.tmp`, this.#path);
    return true;
  }

  async #read(): Promise<{ text: string; markerAt: number }> {
    // Latin-1 maps bytes to characters one to one, so text in any ASCII-based encoding survives.
    const text = await readFile(this.#path, 'latin1').catch((error: NodeJS.ErrnoException) => {
      if (error.code !== 'ENOENT') throw error;
      return `${MARKER}\n`;
    });
    const markerAt = text.indexOf(MARKER);
    if (markerAt >= 0) return { text, markerAt };
    throw new Error(
      `${this.#path} ${text.includes('\0') ? 'is not UTF-8: save it as that' : `needs the line "${MARKER}"`}`,
    );
  }
}
