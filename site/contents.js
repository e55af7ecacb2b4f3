// Names the pages and puts them in reading order. The navigation and the index pages both follow these
// groups.
import { Converter, JSX, KindRouter, ReflectionGroup, ReflectionKind } from 'typedoc';
import { isExported } from './unexported.js';

/** The pages, by file name. TypeDoc shows the group called "none" first, without a heading. */
const SECTIONS = {
  none: ['tutorial', 'concepts'],
  Guides: [
    'channels',
    'cancellation',
    'actors',
    'pipelines',
    'limits',
    'tasks',
    'overload',
    'testing',
    'debugging',
    'metrics',
    'threads',
    'scaling-out',
    'jetstream',
    'brokers',
  ],
  More: ['migrating', 'runtimes', 'examples', 'performance', 'architecture', 'CHANGELOG'],
};

/** The topic of each folder of src/ that the main entry point exports from. */
const TOPICS = {
  channel: 'Channels',
  actor: 'Actors',
  pipeline: 'Pipelines',
  task: 'Tasks and retries',
  sync: 'Locks and events',
  limit: 'Limits',
  time: 'Time and signals',
  core: 'Errors and common types',
};

/**
 * TypeDoc starts with every section of the navigation closed, unless the browser has stored another state.
 */
const OPEN_SECTIONS = `try {
  for (const title of ['Guides', 'More', 'Reference']) localStorage['tsd-accordion-' + title] ??= 'true';
} catch {}`;

const NOT_EXPORTED = 'Types that are not exported';

/** The folder of src/ in which a reflection is declared. */
const folderOf = (reflection) =>
  reflection.project.getSymbolIdFromReflection(reflection).packagePath.split('/')[1];

const fileNames = new WeakMap();

/** The name of a page's Markdown file, without its folder or extension. */
export const fileNameOf = (page) => fileNames.get(page);

function groupOf(owner, title, children) {
  return Object.assign(new ReflectionGroup(title, owner), { children });
}

/** Classes and functions come before the types that describe them. */
function byKindAndName(a, b) {
  const rank = (one) => (one.kindOf([ReflectionKind.Class, ReflectionKind.Function]) ? 0 : 1);
  return rank(a) - rank(b) || a.name.localeCompare(b.name, 'en');
}

function groupPages(project, logger) {
  const pages = new Map(project.documents.map((page) => [fileNameOf(page), page]));
  const listed = Object.values(SECTIONS).flat();
  for (const name of new Set([...pages.keys(), ...listed])) {
    if (!listed.includes(name)) logger.error(`Add ${name}.md to SECTIONS in site/contents.js.`);
    if (!pages.has(name)) logger.error(`site/contents.js lists ${name}.md, which does not exist.`);
  }
  const modules = project.children.toSorted((a, b) => a.name.localeCompare(b.name, 'en'));
  project.groups = [
    ...Object.entries(SECTIONS).map(([title, names]) =>
      groupOf(
        project,
        title,
        names.flatMap((name) => pages.get(name) ?? []),
      ),
    ),
    groupOf(project, 'Reference', modules),
  ];
}

function groupExports(module, logger) {
  // Each of the other entry points is a single topic.
  const topicOf = (child) => (module.name === 'millrace' ? TOPICS[folderOf(child)] : 'none');
  const titleOf = (child) => (isExported(child) ? topicOf(child) : NOT_EXPORTED);
  // An entry point that is imported only for its effect has no children.
  const children = (module.children ?? []).toSorted(byKindAndName);
  for (const child of children.filter((one) => titleOf(one) === undefined))
    logger.error(`Add src/${folderOf(child)}, which has ${child.name}, to TOPICS in site/contents.js.`);
  module.groups = ['none', ...Object.values(TOPICS), NOT_EXPORTED]
    .map((title) =>
      groupOf(
        module,
        title,
        children.filter((child) => titleOf(child) === title),
      ),
    )
    .filter((group) => group.children.length > 0);
}

/** Gives a page the address of its file, so that the address survives a change of title. */
class Router extends KindRouter {
  getIdealBaseName(reflection) {
    return reflection.isDocument()
      ? `docs/${fileNameOf(reflection).toLowerCase()}`
      : super.getIdealBaseName(reflection);
  }
}

export function arrangeContents(app) {
  app.renderer.defineRouter('millrace', Router);
  app.options.setValue('router', 'millrace');

  app.converter.on(Converter.EVENT_CREATE_DOCUMENT, (_, page) => {
    fileNames.set(page, page.name.split('/').at(-1));
    page.name = /^# (.+)/.exec(page.content[0].text)?.[1] ?? page.name;
  });

  // The priority puts this after TypeDoc's own grouping, which it replaces.
  app.converter.on(
    Converter.EVENT_RESOLVE_END,
    ({ project }) => {
      for (const module of project.children) {
        module.name = module.name === 'index' ? 'millrace' : `millrace/${module.name}`;
        groupExports(module, app.logger);
      }
      groupPages(project, app.logger);
    },
    -1000,
  );

  app.renderer.hooks.on('head.end', () =>
    JSX.createElement('script', null, JSX.createElement(JSX.Raw, { html: OPEN_SECTIONS })),
  );
}
