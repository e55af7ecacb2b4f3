import { spawnSync } from 'node:child_process';
import { root } from '../../scripts/tools.js';

const PROCESSES = 5;

/** In a new process, since a module loads once. The first import of any file starts Node's loader, and is not counted. */
function timeImport(name) {
  const code = `
    await import('./bench/harness/targets.js');
    const start = performance.now();
    await import('${name}');
    console.log(performance.now() - start);`;
  const { status, stdout, stderr } = spawnSync(process.execPath, ['--input-type=module', '-e', code], {
    cwd: root,
    encoding: 'utf8',
  });
  if (status !== 0) throw new Error(stderr);
  return Number(stdout);
}

export default {
  title: `Importing the package by its name, the best of ${PROCESSES} new processes`,
  unit: 'ms',
  measure: (name) => Math.min(...Array.from({ length: PROCESSES }, () => timeImport(name))),
  entrants: { millrace: () => 'millrace' },
  peers: { 'p-queue': () => 'p-queue' },
};
