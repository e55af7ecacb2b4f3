import { expect, it } from 'vitest';
import { runExample } from '../support/process.js';

it('indexes every page that parses, and answers before and after', async () => {
  const { code, stdout, stderr } = await runExample('threads', '2000');
  const lines = stdout.trimEnd().split('\n');
  expect([code, stderr, lines[0]]).toEqual([0, '', '0 of 0 pages have a heron']);
  expect(lines.filter((line) => line === 'Skipped: the page has no title')).toHaveLength(2);
  expect(lines.at(-1)).toBe('285 of 1998 pages have a heron, and Page 399 has 100');
});

it('refuses a count that is not a number', async () => {
  expect(await runExample('threads', 'many')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('"many"'),
  });
});
