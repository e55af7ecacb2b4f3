// The downloader in docs/pipelines.md takes its URLs as arguments, and docs.test.ts runs it with none.
// These tests run it against local servers.
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { gate } from '../support/async.js';
import { serveHttp } from '../support/http.js';
import { read } from '../support/manual.js';
import { root, startNode } from '../support/process.js';

// The program is written inside the package, so that its import of `millrace` resolves to the package.
const program = join(root, 'reports/downloader/download.ts');
const start = (urls: string[]) => startNode(['--import', 'tsx', program, ...urls]);

beforeAll(() => {
  const [, section] = read('docs/pipelines.md').split('## Download within a limit for each host');
  const [, code] = /^```ts\n([^]*?)^```$/m.exec(section!)!;
  mkdirSync(dirname(program), { recursive: true });
  writeFileSync(program, code!);
});

it('keeps at most two requests open to a stuck host, and continues with another host', async () => {
  const [bothOpen, otherDone] = [gate(), gate()];
  let [open, most, attempts] = [0, 0, 0];
  const stuck = await serveHttp((_, response) => {
    most = Math.max(most, ++open);
    if (open === 2) bothOpen.open();
    void Promise.all([bothOpen.promise, otherDone.promise]).then(() => (open--, response.end('slow')));
  });
  const flaky = await serveHttp((_, response) => {
    if (++attempts === 1) return void response.writeHead(503).end();
    response.end('ok');
    otherDone.open();
  });
  const slow = [1, 2, 3, 4].map((page) => `${stuck}/${page}`);

  expect(await start([...slow, 'nonsense', flaky]).exited).toEqual({
    code: 0,
    stdout: [...slow.map((url) => `${url} 200 4\n`), `${flaky} 200 2\n`].join(''),
    stderr: expect.stringMatching(/^nonsense TypeError: Invalid URL.*\n$/),
  });
  expect(most).toBe(2);
});

it('stops in the middle of a body on Ctrl-C', async () => {
  const begun = gate();
  const endless = await serveHttp((_, response) => response.write('more to come', () => begun.open()));
  const { child, exited } = start([endless]);
  await begun.promise;
  child.kill('SIGINT');
  expect(await exited).toEqual({ code: 130, stdout: '', stderr: '' });
});
