// Finds the code in the manual: the `ts` blocks of each Markdown page, and those of each TSDoc comment in src/.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { root } from './process.js';

export const read = (file: string) => readFileSync(join(root, file), 'utf8');

const filesIn = (folder: string, extension: string) =>
  readdirSync(join(root, folder), { recursive: true, encoding: 'utf8' })
    .filter((file) => file.endsWith(extension))
    .map((file) => `${folder}/${file.replaceAll('\\', '/')}`)
    .sort();

export const pages = ['README.md', 'CHANGELOG.md', ...filesIn('docs', '.md')];

/** Removes the ` * ` that starts each line of a comment. The line numbers stay as they are. */
const withoutCommentMargins = (source: string) => source.replace(/^ *\*(?: |$)/gm, '');

function examplesIn(file: string, text: string) {
  return [...text.matchAll(/^```ts\n([^]*?)^```$/gm)].map((match) => ({
    place: `${file}:${text.slice(0, match.index).split('\n').length}`,
    code: match[1]!,
  }));
}

const brokerClients = Object.keys(JSON.parse(read('compat/brokers/package.json')).devDependencies);

/** The brokers' clients are installed only in compat/brokers, so the tests there compile and run these blocks. */
const isBrokerRecipe = ({ place, code }: { place: string; code: string }) =>
  place.startsWith('docs/brokers.md:') && brokerClients.some((client) => code.includes(` from '${client}';`));

export const examples = [
  ...pages.flatMap((page) => examplesIn(page, read(page))).filter((example) => !isBrokerRecipe(example)),
  ...filesIn('src', '.ts').flatMap((file) => examplesIn(file, withoutCommentMargins(read(file)))),
];

/** The anchors that GitHub gives to the headings of a page. */
export function anchorsOf(page: string) {
  return [...withoutCode(read(page)).matchAll(/^#+ (.*)$/gm)].map(([, heading]) =>
    heading!
      .toLowerCase()
      .replace(/[^\w\- ]/g, '')
      .replaceAll(' ', '-'),
  );
}

/** The links of a page that do not lead to the web. */
export function linksOf(page: string) {
  return [...withoutCode(read(page)).matchAll(/\]\((?!https?:)([^)]+)\)/g)].map(([, link]) => link!);
}

const withoutCode = (text: string) =>
  text.replace(/^```[^]*?^```$/gm, '').replace(/`[^`\n]*\]\([^`\n]*`/g, '');
