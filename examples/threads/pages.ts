const WORDS = 'river wheel grain stone water flour gate pond shaft gear'.split(' ');
const PARAGRAPH = `<p>${WORDS.join(' ')}</p>`.repeat(200);

/** Stands for a crawl. Every seventh page speaks of a heron, and every thousandth is broken. */
export function* pages(count: number): Generator<Uint8Array> {
  for (let number = 1; number <= count; number++) {
    const title = number % 1000 === 0 ? '' : `<title>Page ${number}</title>`;
    const herons = number % 7 === 0 ? 'heron '.repeat(1 + (number % 100)) : '';
    yield new TextEncoder().encode(`${title}${PARAGRAPH}${herons}`);
  }
}
