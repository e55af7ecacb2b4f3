import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { root, startNode } from './support/process.js';

it.each([
  ['with no platform types', []],
  ['with @types/node', ['--types', 'node']],
  ['with the DOM', ['--lib', 'es2022,dom']],
])('a consumer of the built package compiles %s', async (_, flags) => {
  const result = await startNode(['node_modules/typescript/bin/tsc', '-p', 'test/types', ...flags]).exited;
  expect(result).toEqual({ code: 0, stdout: '', stderr: '' });
});

it('has no `any` in its declarations', () => {
  const files = readdirSync(join(root, 'dist'), { recursive: true, encoding: 'utf8' }).filter((file) =>
    file.endsWith('.d.ts'),
  );
  const code = (file: string) =>
    readFileSync(join(root, 'dist', file), 'utf8').replace(/\/\*[^]*?\*\/|\/\/.*/g, '');
  expect(files).toContain('index.d.ts');
  expect(files.filter((file) => /\bany\b/.test(code(file)))).toEqual([]);
});
