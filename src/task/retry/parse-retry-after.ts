import { wrongType } from '../../core/arguments.js';

/** The standard allows only whole seconds, but some servers send a fraction. */
const SECONDS = /^\d+(\.\d+)?$/;
/**
 * `Date.parse` finds a date in almost any text, such as "-5" or "soon 1". So we first check for the shape that all three
 * forms of an HTTP date share: a weekday, a date, a time, and then either "GMT" or the year.
 */
const HTTP_DATE = /^(Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]{0,6},? [\w -]{5,11} \d\d:\d\d:\d\d (GMT|\d{4})$/;

/**
 * Returns how many milliseconds a Retry-After header asks you to wait.
 *
 * The header may hold a number of seconds or an HTTP date. A date is compared with `Date.now()`, and gives 0 if
 * it has passed. The result has no upper limit, so cap it yourself if you do not trust the server.
 *
 * @returns The milliseconds, or `undefined` if the header is missing or unreadable.
 *
 * @example
 * ```ts
 * import { parseRetryAfter } from 'millrace';
 *
 * console.log(parseRetryAfter('120')); // → 120000
 * console.log(parseRetryAfter('Wed, 21 Oct 2015 07:28:00 GMT')); // → 0
 * console.log(parseRetryAfter(new Headers().get('Retry-After'))); // → undefined
 * ```
 */
export function parseRetryAfter(header: string | null | undefined): number | undefined {
  if (header === undefined || header === null) return undefined;
  if (typeof header !== 'string') throw wrongType('header', 'a string, null or undefined', header);
  const ms = millisecondsIn(header.trim());
  return Number.isFinite(ms) ? Math.max(0, ms) : undefined;
}

/** Returns `NaN` if the text is unreadable. */
function millisecondsIn(text: string): number {
  if (SECONDS.test(text)) return Math.round(Number(text) * 1000);
  if (!HTTP_DATE.test(text)) return NaN;
  // The oldest form of date names no time zone. It means GMT, but `Date.parse` would take it for local time.
  return Date.parse(text.endsWith('GMT') ? text : `${text} GMT`) - Date.now();
}
