// Finds the line of the user's code that made a call, for `dump()` and the reports of `explore`.

const STACK_DEPTH = 40;
/** Matches this file's path in a stack frame, as a file of its own or as the bundle. Group 1 is millrace's folder. */
const THIS_FILE = /([^\s(@]+)(core[\\/]call-site\.[jt]s|millrace-core\.c?js)/;
const FOREIGN = /[\s(]node:|node_modules[\\/](p-queue|p-timeout|eventemitter3|@repeaterjs)[\\/]/;

export const NO_SITE = 'an unknown place';

/** Captures the current stack. V8 makes the text only when `stack` is read, so keeping the error costs little. */
export function captureStack(): Error {
  const limit = Error.stackTraceLimit;
  Error.stackTraceLimit = STACK_DEPTH;
  const stack = new Error();
  Error.stackTraceLimit = limit;
  return stack;
}

/** Returns the innermost frame of the user's own code, as in `checkOut (/app/orders.ts:12:9)`. */
export function callSite(captured: Error | undefined): string {
  const frames = (captured?.stack ?? '').split('\n').filter((line) => /:\d+:\d+\)?$/.test(line));
  // To skip millrace's frames we need its folder, spelled as this stack spells it. The first frame is in this file.
  const folder = THIS_FILE.exec(frames[0] ?? '')?.[1]?.replace('file://', '');
  // A loader may apply source maps to some files and not to others, so our frames can be under src/ or dist/.
  const library = folder === undefined ? [] : [folder, folder.replace(/src([\\/])$/, 'dist$1')];
  const frame = frames
    .slice(1)
    .find((line) => !FOREIGN.test(line) && !library.some((one) => line.includes(one)));
  return frame === undefined ? NO_SITE : frame.replace(/^\s*at (async )?|file:\/\//g, '');
}
