// Compiles the recipes of docs/brokers.md against the clients' real types.
// test/docs.test.ts leaves out the page's blocks that import one of this folder's dependencies.
import { join } from 'node:path';
import { readManifest, root } from '../../scripts/tools.js';
import { compileBlock, findBlock } from '../manual-code.js';

const here = join(root, 'compat/brokers');

export const CLIENTS = Object.keys(readManifest(here).devDependencies);

export const recipeFor = (client) => findBlock('docs/brokers.md', ` from '${client}';`);

export const compile = (code) => compileBlock(code, here);
