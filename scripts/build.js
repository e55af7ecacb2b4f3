// Installs what is missing and builds what is out of date, so that every npm script works on a fresh clone.
// It writes to stderr only, because stdout belongs to the command that follows it.
import { createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ENTRIES, ENTRY_FIELDS } from './entries.js';
import { install, readManifest, root, run } from './tools.js';

function fingerprint() {
  const hash = createHash('sha256');
  const files = ['scripts', 'src', 'dist']
    .filter((folder) => existsSync(join(root, folder)))
    .flatMap((folder) =>
      readdirSync(join(root, folder), { recursive: true }).map((file) => join(folder, file)),
    );
  for (const file of ['tsconfig.json', 'package.json', 'package-lock.json', ...files.sort()]) {
    if (statSync(join(root, file)).isFile()) hash.update(file).update(readFileSync(join(root, file)));
  }
  return hash.digest('hex');
}

function listEntries() {
  const print = (manifest) => `${JSON.stringify(manifest, null, 2)}\n`;
  const manifest = readManifest(root);
  const text = print({ ...manifest, ...ENTRY_FIELDS });
  if (text !== print(manifest)) writeFileSync(join(root, 'package.json'), text);
}

/**
 * Classes with private fields would differ between two sets of declarations, so there is one.
 * It is marked as CommonJS, since an ES module can export that again, and not the other way round.
 */
function shareDeclarations() {
  writeFileSync(join(root, 'dist/types/package.json'), '{ "type": "commonjs" }\n');
  for (const { subpath, file } of ENTRIES) {
    const dist = subpath === '.' ? '.' : '..';
    writeFileSync(join(root, `dist/${file}.d.ts`), `export * from '${dist}/types/${file}.js';\n`);
  }
}

install(root);

const stamp = join(root, 'node_modules', '.millrace-build');
if (!existsSync(stamp) || readFileSync(stamp, 'utf8') !== fingerprint()) {
  listEntries();
  rmSync(join(root, 'dist'), { recursive: true, force: true });
  const tsc = join(root, 'node_modules', 'typescript', 'bin', 'tsc');
  run(process.execPath, [tsc, '--declarationDir', 'dist/types', '--sourceMap'], root);
  shareDeclarations();
  // Not imported above, since its bundler may only now have been installed.
  await (await import('./bundle.js')).bundle();
  writeFileSync(stamp, fingerprint());
}
