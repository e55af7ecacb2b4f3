import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { range } from '../support/async.js';
import { folderWith, runExample } from '../support/process.js';

describe('adr-index', () => {
  it('lists its sample by project', async () => {
    const { code, stdout } = await runExample('adr-index');
    expect([code, stdout.split('\n')]).toEqual([
      0,
      [
        'billing',
        '  1. Store money as integers [Accepted]',
        '  Send invoices nightly [superseded]',
        'platform/search',
        '  Rebuild the index weekly [Proposed]',
        '',
      ],
    ]);
  });

  it('skips empty files, reads other encodings and layouts, and names what it cannot read', async () => {
    const folder = folderWith({
      'a/b/adr/1-empty.md': '\uFEFF \r\n',
      'a/b/adr/2-windows.md': Buffer.from('\uFEFF# Café\r\n\r\n## Status\r\n\r\nAccepted\r\n', 'utf16le'),
      'a/b/adr/3-latin.md': Buffer.from('# Café', 'latin1'),
      'a/b/adr/4-code.md': '```sh\n# not a title\n```\n\nUnderlined\n===\n\n**Status:** Rejected\n',
      'a/b/adr/10-bare.md': 'Some words.\n\n## Status\n\n## Context\n',
      'a/b/adr/README.md': '# Not a record',
      'node_modules/x/adr/1.md': '# Not ours',
    });
    expect(await runExample('adr-index', folder)).toEqual({
      code: 1,
      stdout: 'a/b\n  Café [Accepted]\n  Underlined [Rejected]\n  10-bare.md [no status]\n',
      stderr: `${join(folder, 'a/b/adr/3-latin.md')}: not UTF-8 or UTF-16 text: save it as UTF-8\n`,
    });
    expect(await runExample('adr-index', join(folder, 'missing'))).toMatchObject({
      code: 1,
      stdout: '',
      stderr: expect.stringContaining('ENOENT'),
    });
  });
});

describe('codegen', () => {
  const marker = '// codegen: exports go above this line';
  const snapshot = (folder: string) =>
    readdirSync(folder).map((file) => [
      file,
      statSync(join(folder, file)).mtimeMs,
      readFileSync(join(folder, file), 'utf8'),
    ]);

  it('loses no insert, keeps the rest of the index, and changes nothing the second time', async () => {
    const folder = folderWith({ 'index.ts': `\uFEFF// Zoë's\r\n${marker}\r\nexport {};\r\n` });
    const entities = range(20).map((n) => `Thing${n}`);
    expect(await runExample('codegen', folder, ...entities)).toEqual({
      code: 0,
      stdout: '60 files written, 60 exports added.\n',
      stderr: '',
    });
    const lines = readFileSync(join(folder, 'index.ts'), 'utf8').split('\r\n');
    const exports = range(20).flatMap((n) =>
      ['model', 'routes', 'store'].map((kind) => `export * from './thing${n}.${kind}.js';`),
    );
    expect([lines[0], lines.slice(1, -3).sort(), lines.slice(-3)]).toEqual([
      "\uFEFF// Zoë's",
      exports.sort(),
      [marker, 'export {};', ''],
    ]);
    expect(readFileSync(join(folder, 'thing3.store.ts'), 'utf8')).toContain(
      'export const thing3Store = new Map<string, Thing3>();',
    );

    const before = snapshot(folder);
    expect((await runExample('codegen', folder, ...entities)).stdout).toBe(
      '0 files written, 0 exports added.\n',
    );
    expect(snapshot(folder)).toEqual(before);
  });

  it.each([
    ['export {};', 'Thing', /index\.ts needs the line "\/\/ codegen/],
    [Buffer.from(marker, 'utf16le'), 'Thing', /index\.ts is not UTF-8/],
    [marker, '../thing', /^An entity needs a name like OrderLine/],
  ])("writes nothing when the index or an entity's name is invalid", async (index, entity, message) => {
    const folder = folderWith({ 'index.ts': index });
    expect(await runExample('codegen', folder, entity)).toEqual({
      code: 1,
      stdout: '',
      stderr: expect.stringMatching(message),
    });
    expect(readdirSync(folder)).toEqual(['index.ts']);
  });
});
