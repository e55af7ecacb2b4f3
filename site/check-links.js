// Checks the built HTML: every link, anchor and picture must lead to something inside the site.
import { readdirSync, readFileSync } from 'node:fs';
import { join, posix } from 'node:path';

const LINK = /<\w+\s(?:[^>]*?\s)?(?:href|src)="([^"]*)"/g;
const ID = /<\w+\s(?:[^>]*?\s)?id="([^"]*)"/g;
/** Links to the web are not checked, so that the build needs no network. */
const WEB = /^(https?|mailto):/;

const findAll = (pattern, text) => new Set([...text.matchAll(pattern)].map(([, value]) => value));

/** Returns a message for each broken link of the site in `folder`. */
export function brokenLinksIn(folder) {
  const files = readdirSync(folder, { recursive: true }).map((file) => file.replaceAll('\\', '/'));
  const pages = files.filter((file) => file.endsWith('.html'));
  const read = (file) => readFileSync(join(folder, file), 'utf8');
  const anchors = new Map(pages.map((page) => [page, findAll(ID, read(page))]));

  function isGood(page, link) {
    const [path, anchor] = link.split('#').map(decodeURIComponent);
    if (path.startsWith('/')) return false;
    const file = path.endsWith('/') ? `${path}index.html` : path;
    const target = path === '' ? page : posix.join(posix.dirname(page), file);
    if (!files.includes(target)) return false;
    return !anchor || !anchors.has(target) || anchors.get(target).has(anchor);
  }

  return pages.flatMap((page) =>
    [...findAll(LINK, read(page))]
      .filter((link) => !WEB.test(link) && !isGood(page, link))
      .map((link) => `${page} has a broken link: ${link}`),
  );
}
