// Configures and runs TypeDoc. Any warning, such as a broken {@link}, fails the build.
import { join } from 'node:path';
import { Application, TSConfigReader } from 'typedoc';
import { ENTRIES } from '../scripts/entries.js';
import { root } from '../scripts/tools.js';
import { brokenLinksIn } from './check-links.js';
import { arrangeContents } from './contents.js';
import { fitWideContent } from './layout.js';
import { linkNames } from './links.js';
import { extendSearch } from './search.js';
import { includeUnexportedTypes } from './unexported.js';

// TypeDoc reads some of these paths as globs, in which a backslash is an escape.
const pathTo = (file) => join(root, file).replaceAll('\\', '/');

const OPTIONS = {
  name: 'millrace',
  tsconfig: pathTo('tsconfig.json'),
  entryPoints: ENTRIES.map(({ file }) => pathTo(`src/${file}.ts`)),
  readme: pathTo('README.md'),
  projectDocuments: [pathTo('docs/*.md'), pathTo('CHANGELOG.md')],
  // `npm run typecheck` checks the source, with the project's own compiler.
  skipErrorChecking: true,
  disableSources: true,
  excludeExternals: true,
  // src/index.ts adds to this global type, so TypeDoc takes it for one of ours.
  intentionallyNotExported: ['__global.AbortSignal'],
  useFirstParagraphOfCommentAsSummary: true,
  // A @defaultValue is often a phrase, which TypeDoc would otherwise show as code.
  jsDocCompatibility: { defaultTag: false },
  sort: ['source-order'],
  searchInComments: true,
  searchInDocuments: true,
  navigation: { includeGroups: true, includeFolders: false },
  headings: { readme: false, document: false },
  visibilityFilters: {},
  includeHierarchySummary: false,
  hideGenerator: true,
  customCss: pathTo('site/style.css'),
};

/** Writes the site to `folder`, and returns false if anything is wrong with it. */
export async function generate(folder) {
  const app = await Application.bootstrap(OPTIONS, [new TSConfigReader()]);
  includeUnexportedTypes(app);
  arrangeContents(app);
  extendSearch(app);
  const linkInlineCode = linkNames(app);
  app.options.setValue('markdownItLoader', (markdown) => markdown.use(linkInlineCode).use(fitWideContent));

  const project = await app.convert();
  if (project === undefined) return false;
  app.validate(project);
  await app.generateDocs(project, folder);
  for (const problem of brokenLinksIn(folder)) app.logger.error(problem);
  return !app.logger.hasErrors() && !app.logger.hasWarnings();
}
