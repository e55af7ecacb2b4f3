import type { Kind } from './checkpoint.js';

function problemWith(text: string): string | undefined {
  let row: unknown;
  try {
    row = JSON.parse(text);
  } catch {
    return 'it is not JSON';
  }
  if (typeof row !== 'object' || row === null || Array.isArray(row)) return 'it is not an object';
  return 'id' in row && row.id !== null ? undefined : 'it has no id';
}

/** A good row is a JSON object with an `id`. It goes out as it came, so that no long number is rounded. */
export function sortRow(text: string, line: number): { kind: Kind; output: string } {
  const problem = problemWith(text);
  if (problem === undefined) return { kind: 'good', output: `${text}\n` };
  if (line === 1 && /^\[\s*(\{|$)/.test(text))
    throw new Error('line 1 starts a JSON array: give one object on each line');
  if (line === 1 && text.includes('\0')) {
    throw new Error(
      'line 1 has NUL characters: for UTF-16 with no byte-order mark, give --encoding utf-16le or utf-16be',
    );
  }
  return { kind: 'bad', output: `${JSON.stringify({ line, problem, text })}\n` };
}
