// Installs what is missing and compiles what is out of date, so that every npm script works on a fresh clone.
// It writes to stderr only, because stdout belongs to the command that follows it.
import { createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { install, root, run } from './tools.js';

function fingerprint() {
  const hash = createHash('sha256');
  const files = ['src', 'dist']
    .filter((folder) => existsSync(join(root, folder)))
    .flatMap((folder) =>
      readdirSync(join(root, folder), { recursive: true }).map((file) => join(folder, file)),
    );
  for (const file of ['tsconfig.json', 'package-lock.json', ...files.sort()]) {
    if (statSync(join(root, file)).isFile()) hash.update(file).update(readFileSync(join(root, file)));
  }
  return hash.digest('hex');
}

install(root);

const stamp = join(root, 'node_modules', '.millrace-build');
if (!existsSync(stamp) || readFileSync(stamp, 'utf8') !== fingerprint()) {
  rmSync(join(root, 'dist'), { recursive: true, force: true });
  run(process.execPath, [join(root, 'node_modules', 'typescript', 'bin', 'tsc')], root);
  writeFileSync(stamp, fingerprint());
}
