const STACK_DEPTH = 40;
/** The library's folder, and then this file, alone or in a bundle. A source map gives the first. */
const THIS_FILE = /([^\s(@]+)(core[\\/]call-site\.[jt]s|millrace-core\.c?js)/;
const FOREIGN = /[\s(]node:|node_modules[\\/](p-queue|p-timeout|eventemitter3|@repeaterjs)[\\/]/;

export const NO_SITE = 'an unknown place';

/** The stack of this moment. It is cheap to keep, as its text is made only when it is read. */
export function captureStack(): Error {
  const limit = Error.stackTraceLimit;
  Error.stackTraceLimit = STACK_DEPTH;
  const stack = new Error();
  Error.stackTraceLimit = limit;
  return stack;
}

/** The innermost frame that is the user's, as in `checkOut (/app/orders.ts:12:9)`. */
export function callSite(captured: Error | undefined): string {
  const frames = (captured?.stack ?? '').split('\n').filter((line) => /:\d+:\d+\)?$/.test(line));
  // The first frame is in this file, so it tells where the library is, in the spelling that this stack uses.
  const folder = THIS_FILE.exec(frames[0] ?? '')?.[1]?.replace('file://', '');
  // A loader may apply the source maps of some of its files, and not of others.
  const library = folder === undefined ? [] : [folder, folder.replace(/src([\\/])$/, 'dist$1')];
  const frame = frames
    .slice(1)
    .find((line) => !FOREIGN.test(line) && !library.some((one) => line.includes(one)));
  return frame === undefined ? NO_SITE : frame.replace(/^\s*at (async )?|file:\/\//g, '');
}
