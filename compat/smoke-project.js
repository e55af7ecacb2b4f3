// A user's project that holds the packed package and the smoke suite, and the server that the suite fetches from.
import { once } from 'node:events';
import { mkdirSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { build } from 'esbuild';
import { root } from '../scripts/tools.js';
import { consumerOf, pack } from './user-project.js';

export const project = consumerOf(pack(), 'fast-check@4');

const server = new Worker(new URL('origin-server.js', import.meta.url));
export const [origin] = await once(server, 'message');
server.unref();
process.env.SMOKE_ORIGIN = origin;

/** What `smoke` gives when all is well. */
export const passing = (...lacks) => ({ failed: [], lacks });

/** Makes a package that is installed in `folder`, at its locked version, a dependency of the project. */
export function lend(name, folder) {
  const path = join(project, 'node_modules', name);
  mkdirSync(dirname(path), { recursive: true });
  symlinkSync(join(root, folder, 'node_modules', name), path);
}

/** Puts a file of hosts/ into the project with the suite, lowering its `using`, and leaving its packages as imports. */
export async function place(host, file, format = 'esm') {
  const entryPoints = [join(root, 'compat/hosts', host)];
  const outfile = join(project, file);
  await build({ entryPoints, outfile, format, bundle: true, packages: 'external', target: 'es2022' });
  return outfile;
}

/** Gives the text of a file of hosts/, bundled with the project's packages as for a browser. */
export async function bundle(host, options) {
  const entryPoints = [await place(host, host)];
  const { outputFiles } = await build({ entryPoints, bundle: true, write: false, ...options });
  return outputFiles[0].text;
}
