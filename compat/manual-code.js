// Takes a block of code from the manual, exactly as its page prints it, and makes it a module that a test can import.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { root } from '../scripts/tools.js';

/** The code of the only block on `page` that contains `text`. */
export function findBlock(page, text) {
  const blocks = [...readFileSync(join(root, page), 'utf8').matchAll(/^```ts\n([^]*?)^```$/gm)];
  const matches = blocks.map(([, code]) => code).filter((code) => code.includes(text));
  assert.equal(matches.length, 1, `${page} must have exactly one block that contains ${text}`);
  return matches[0];
}

/**
 * Compiles `code` with the project's strict settings, and returns the module's URL. A type error throws. The code may
 * import the project's dependencies, and those that are installed in the folder `packagesFrom`.
 */
export function compileBlock(code, packagesFrom = root) {
  // The folder is inside the package, so that `millrace` resolves to the built package.
  mkdirSync(join(root, 'reports'), { recursive: true });
  const folder = mkdtempSync(join(root, 'reports/recipe-'));
  process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
  symlinkSync(join(packagesFrom, 'node_modules'), join(folder, 'node_modules'), 'junction');

  const compilerOptions = { rootDir: '.', outDir: '.', declaration: false };
  const config = { extends: '../../tsconfig.json', compilerOptions, include: [], files: ['recipe.ts'] };
  writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify(config));
  writeFileSync(join(folder, 'recipe.ts'), code);
  const tsc = join(root, 'node_modules/typescript/bin/tsc');
  const { status, stdout, stderr } = spawnSync(process.execPath, [tsc, '-p', folder], { encoding: 'utf8' });
  assert.equal(status, 0, stdout + stderr);
  return pathToFileURL(join(folder, 'recipe.js')).href;
}
