// Builds the manual and the reference into reports/site. It reads src/, so it needs no build of the package.
import { join } from 'node:path';
import { install, root } from '../scripts/tools.js';

install(root);
// TypeDoc needs an older TypeScript than the project's, so this folder has its own dependencies.
install(join(root, 'site'));

// Not imported above, because TypeDoc may only just have been installed.
const { generate } = await import('./generate.js');
process.exitCode = (await generate(join(root, 'reports/site'))) ? 0 : 1;
