import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { it } from 'node:test';
import { root } from '../scripts/tools.js';
import { exec, tool } from './user-project.js';
import { lend, passing, place, project } from './smoke-project.js';

const write = (file, text) => writeFileSync(join(project, file), text);

function resultOf(runner, ...args) {
  rmSync(join(project, 'result.json'), { force: true });
  exec(project, process.execPath, runner, ...args);
  return JSON.parse(readFileSync(join(project, 'result.json'), 'utf8'));
}

write('package.json', '{ "private": true }');
await place('jest.js', 'jest.test.js', 'cjs');
await place('jest-explore.js', 'explore.test.js', 'cjs');

const JESTS = {
  29: join(root, 'compat/jest-29/node_modules/jest/bin/jest.js'),
  30: tool('jest/bin/jest.js'),
};
/** Each test of hosts/jest-explore.js, and how it ends. */
const EXPLORED = {
  'a stream gives no false deadlock': 'passed',
  'an unhandled rejection is found': 'passed',
  'a throw in a tick is found': 'passed',
  "the test's own timers go on": 'passed',
  'times out during an exploration': 'timed out',
  'times out after an exploration': 'timed out',
  'a later test passes': 'passed',
};

function outcomesInJest(jest, config) {
  const args = [jest, '--config', JSON.stringify(config), '--json', 'explore.test.js'];
  // Two tests are meant to fail, and so Jest does.
  const { stdout, stderr } = spawnSync(process.execPath, args, {
    cwd: project,
    encoding: 'utf8',
    timeout: 60_000,
  });
  assert.ok(stdout, stderr);
  const outcomeOf = ({ status, failureMessages: [message = status] }) =>
    message.includes('Exceeded timeout of 50 ms') ? 'timed out' : message;
  const [{ assertionResults }] = JSON.parse(stdout).testResults;
  return Object.fromEntries(assertionResults.map((result) => [result.title, outcomeOf(result)]));
}

const LACKS = { node: [], jsdom: ['fetch', 'web streams'] };
for (const [version, jest] of Object.entries(JESTS)) {
  assert.match(exec(project, process.execPath, jest, '--version'), new RegExp(`^${version}\\.`));
  for (const [environment, lacks] of Object.entries(LACKS)) {
    for (const fake of [false, true]) {
      await it(`passes the smoke suite in Jest ${version}, ${environment}, with ${fake ? 'fake' : 'real'} timers`, () => {
        // Fake from before the package loads, which is harder on it than a call in the test.
        const config = { testEnvironment: environment, fakeTimers: { enableGlobally: fake } };
        const result = resultOf(jest, '--config', JSON.stringify(config), 'jest.test.js');
        assert.deepEqual(result, { ...passing(...lacks), fake });
      });
      await it(`runs explore in Jest ${version}, ${environment}, with ${fake ? 'fake' : 'real'} timers`, () => {
        const config = { testEnvironment: environment, fakeTimers: { enableGlobally: fake } };
        assert.deepEqual(outcomesInJest(jest, config), EXPLORED);
      });
    }
  }
}

await it('passes the smoke suite in a ts-jest project with `module: commonjs`', () => {
  for (const name of ['ts-jest', '@jest/globals']) lend(name, 'compat');
  write(
    'tsconfig.json',
    '{ "compilerOptions": { "module": "commonjs", "target": "es2022", "strict": true } }',
  );
  write(
    'typed.test.ts',
    `import { expect, test } from '@jest/globals';
     import { actor, controlOf } from 'millrace';
     import { dump } from 'millrace/debug';
     import { explore } from 'millrace/testing';
     import './jest.test.js';

     declare const require: { resolve(name: string): string };

     test('TypeScript lowers await using', async () => {
       const log: string[] = [];
       await explore(async () => {
         await using ref = actor({ note: (text: string) => log.push(text) });
         await controlOf(ref).tell.note(dump());
       }, { runs: 1 });
       expect(log).toHaveLength(1);
     });

     test('Jest loads the CommonJS build, and not the TypeScript that the package ships', () => {
       expect(require.resolve('millrace')).toMatch(/dist.cjs.index[.]cjs$/);
     });`,
  );
  assert.deepEqual(resultOf(JESTS[30], '--preset=ts-jest', 'typed.test.ts'), { ...passing(), fake: false });
});

await it("passes the smoke suite in vitest's vmThreads pool", async () => {
  lend('vitest', '.');
  await place('vitest.js', 'vm.test.mjs');
  const vitest = join(root, 'node_modules/vitest/vitest.mjs');
  assert.deepEqual(resultOf(vitest, 'run', '--pool=vmThreads', 'vm.test.mjs'), passing());
});
