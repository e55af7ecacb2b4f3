import assert from 'node:assert/strict';
import { cpSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { it } from 'node:test';
import { consumerOf, exec, pack, tool } from './user-project.js';

const project = consumerOf(pack());
cpSync(new URL('nest', import.meta.url), project, { recursive: true });
// Nest is linked and not installed, so that the test uses the versions in this folder's lockfile.
for (const name of ['@nestjs', 'reflect-metadata'])
  symlinkSync(tool(name), join(project, 'node_modules', name));

for (const kind of ['actor', 'supervise', 'ActorMap', 'threadActor', 'threadPool']) {
  await it(`starts, calls and closes a NestJS application with a ref from ${kind} as a provider`, () =>
    assert.equal(exec(project, process.execPath, 'app.js', kind), 'hello, Nest\nclosed\n'));
}
