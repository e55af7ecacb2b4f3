export interface Page {
  readonly title: string;
  /** How often each word occurs. */
  readonly counts: Map<string, number>;
}

export class Parser {
  parse(html: Uint8Array): Page {
    const text = new TextDecoder().decode(html);
    const title = /<title>(.*?)<\/title>/.exec(text)?.[1];
    if (title === undefined) throw new SyntaxError('the page has no title');
    const counts = new Map<string, number>();
    for (const [word] of text
      .replace(/<[^>]*>/g, ' ')
      .toLowerCase()
      .matchAll(/\p{L}+/gu)) {
      counts.set(word, (counts.get(word) ?? 0) + 1);
    }
    return { title, counts };
  }
}
