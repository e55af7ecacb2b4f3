// Builds examples/search-box with Vite, and types into it in Chromium.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { join } from 'node:path';
import { it } from 'node:test';
import { build, preview } from 'vite';
import { Channel } from '../dist/node/index.js';
import { root } from '../scripts/tools.js';
import { emptyFolder } from './user-project.js';
import { openPage } from './runtimes.js';

const LIMIT = { timeout: 120_000 };

/** Builds the page with React's `development` or `production` build, and opens it. */
async function open(t, reactBuild, overrides = {}) {
  // Vite chooses React's build, and the way to compile JSX, by this variable.
  process.env.NODE_ENV = reactBuild;
  const config = {
    root: join(root, 'examples/search-box'),
    logLevel: 'error',
    build: { outDir: emptyFolder() },
    preview: { host: '127.0.0.1', port: 0 },
    ...overrides,
  };
  await build(config);
  const server = await preview(config);
  t.after(() => server.close());
  const { page, errors } = await openPage(t);
  await page.goto(server.resolvedUrls.local[0]);
  return {
    page,
    errors,
    input: page.getByRole('searchbox'),
    shows: (text) => page.getByText(text).waitFor(),
  };
}

await it("finds words through the example's own server", LIMIT, async (t) => {
  const { page, errors, input, shows } = await open(t, 'production');
  await input.pressSequentially('berry');
  await shows('2 found for berry');
  assert.deepEqual(await page.getByRole('listitem').allTextContents(), ['blackberry', 'blueberry']);
  assert.deepEqual(errors, []);
});

// StrictMode runs effects twice only in React's development build.
await it('cancels a request at the next keystroke, and shows no stale answer', LIMIT, async (t) => {
  const requests = new Channel({ capacity: Infinity });
  const holdRequests = ({ middlewares }) => {
    middlewares.use('/words', (request, response) => {
      requests.trySend({ url: request.url, response, closed: once(response, 'close') });
    });
  };
  const { page, errors, input, shows } = await open(t, 'development', {
    configFile: false,
    plugins: [{ name: 'held words', configurePreviewServer: holdRequests }],
  });
  async function nextRequest(query) {
    const request = await requests.receive({ timeout: 30_000 });
    assert.equal(request.url, `/?query=${query}`);
    return request;
  }
  await shows('Type the name');
  await page.evaluate(`
    globalThis.shown = new Set();
    const record = () => document.querySelectorAll('li').forEach((item) => shown.add(item.textContent));
    new MutationObserver(record).observe(document.body, { subtree: true, childList: true, characterData: true });
  `);

  // Half of the first answer has arrived when the next key is pressed.
  await input.press('p');
  const first = await nextRequest('p');
  first.response.write('["stale"');
  await input.press('e');
  await first.closed;
  first.response.end(']');
  (await nextRequest('pe')).response.end('["peach", "pear"]');
  await shows('2 found for pe');

  // Keystrokes that come together make one request. The page types these itself, so a busy machine cannot part them.
  await page.evaluate(`for (const letter of 'ach') document.execCommand('insertText', false, letter)`);
  const emptied = await nextRequest('peach');
  await input.clear();
  await emptied.closed;
  await shows('Type the name');

  await input.press('x');
  (await nextRequest('x')).response.writeHead(500).end();
  await shows('The search for x failed');

  assert.deepEqual(await page.evaluate('[...shown]'), ['peach', 'pear']);
  assert.equal(requests.size, 0);
  assert.deepEqual(
    errors.filter((error) => !/status of 500/.test(error)),
    [],
  );
});
