const STACK_DEPTH = 40;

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
  const library = /([^\s(@]+)core[\\/]call-site\.[jt]s/.exec(frames[0] ?? '')?.[1];
  const foreign = /[\s(]node:|node_modules[\\/](p-queue|@repeaterjs)[\\/]/;
  const frame = frames.slice(1).find((line) => !foreign.test(line) && !(library && line.includes(library)));
  return frame === undefined ? NO_SITE : frame.replace(/^\s*at (async )?|file:\/\//g, '');
}
