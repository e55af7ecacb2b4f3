import { expect, it } from 'vitest';
import { callSite } from '../../src/core/call-site.js';

const siteIn = (...frames: string[]) =>
  callSite({ stack: ['Error', ...frames.map((frame) => `    at ${frame}`)].join('\n') } as Error);

const USER = 'checkOut (/app/orders.ts:12:9)';

it("skips the library's frames, whether they are URLs or paths", () => {
  const site = siteIn(
    'captureStack (file:///lib/millrace/dist/core/call-site.js:12:17)',
    'Mutex.run (/lib/millrace/dist/sync/mutex.js:30:5)',
    USER,
  );
  expect(site).toBe(USER);
});

it.each(['/lib/millrace/', '/usr/src/app/node_modules/millrace/', 'C:\\lib\\millrace\\'])(
  'skips the frames in %s, whether or not their source maps were applied',
  (folder) => {
    const path = (file: string) => folder + file.replaceAll('/', folder.at(-1)!);
    const site = siteIn(
      `captureStack (${path('src/core/call-site.ts')}:12:17)`,
      `Mutex.run (${path('dist/sync/mutex.js')}:30:5)`,
      USER,
    );
    expect(site).toBe(USER);
  },
);

it("never gives the frame that captured the stack, even when the library's folder is unknown", () => {
  expect(siteIn('n (/app/bundle.js:1:200)', USER)).toBe(USER);
});

it('skips a frame that has no position of its own', () => {
  const site = siteIn(
    'captureStack (/lib/millrace/src/core/call-site.ts:12:17)',
    'eval (eval at compile (/app/views.js:3:9), <anonymous>)',
    USER,
  );
  expect(site).toBe(USER);
});

it('keeps the whole name of a function that ends in "at"', () => {
  const site = siteIn(
    'captureStack (/lib/millrace/src/core/call-site.ts:12:17)',
    'async heartbeat (file:///app/health.js:4:3)',
  );
  expect(site).toBe('heartbeat (/app/health.js:4:3)');
});
