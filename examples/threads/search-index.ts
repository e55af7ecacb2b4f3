import type { Page } from './parser.js';

export interface Hit {
  readonly title: string;
  readonly count: number;
}

/** Which pages have which words. It is a plain class, and knows nothing of threads. */
export class SearchIndex {
  readonly #hits = new Map<string, Hit[]>();
  #pages = 0;

  add(pages: Page[]): void {
    for (const { title, counts } of pages) {
      for (const [word, count] of counts) {
        if (!this.#hits.has(word)) this.#hits.set(word, []);
        this.#hits.get(word)?.push({ title, count });
      }
    }
    this.#pages += pages.length;
  }

  search(word: string): { pages: number; found: number; best: Hit | undefined } {
    const hits = this.#hits.get(word) ?? [];
    const best = hits.reduce<Hit | undefined>(
      (a, b) => (a !== undefined && a.count >= b.count ? a : b),
      undefined,
    );
    return { pages: this.#pages, found: hits.length, best };
  }
}
