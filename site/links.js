// Turns the names of exports into links to the reference, in {@link} tags and in the inline code of the
// pages.
import { Converter, PageEvent, ReflectionKind } from 'typedoc';
import { fileNameOf } from './contents.js';
import { isExported } from './unexported.js';

/** The first column of this page's tables has other libraries' names, and some are the same as ours. */
const PAGE_WITH_FOREIGN_NAMES = 'migrating';
/** A table column with such a heading lists options or fields, not exports. */
const OPTION_COLUMN = /\b(option|field|argument|parameter|attribute|member)s?\b/i;

const isPlainWord = (name) => /^[a-z]+$/.test(name);

/** Maps each exported name, and each `Class.member`, to its reflection. */
function namesIn(project) {
  const exports = project.children.flatMap((module) => module.children?.filter(isExported) ?? []);
  return new Map(
    exports.flatMap((one) => [
      [one.name, one],
      ...(one.children ?? []).map((member) => [`${one.name}.${member.name}`, member]),
    ]),
  );
}

/** Yields each run of text that is not a heading, with its table column if it is in a table. */
function* textsOf(tokens) {
  let headings = [];
  let index = -1;
  for (const [at, token] of tokens.entries()) {
    if (token.type === 'table_open') headings = [];
    if (token.type === 'tr_open') index = -1;
    if (token.type !== 'inline') continue;
    const container = tokens[at - 1].type;
    if (container === 'th_open') headings.push(token.content);
    else if (container === 'td_open')
      yield { text: token, column: { index: ++index, heading: headings[index] } };
    else if (container !== 'heading_open') yield { text: token };
  }
}

/** Yields the index of each piece of inline code that is not already inside a link. */
function* unlinkedCodeIn({ children }) {
  let isInLink = false;
  for (const [at, { type, content }] of children.entries()) {
    const html = type === 'html_inline' ? content : '';
    if (type === 'link_open' || html.startsWith('<a ')) isInLink = true;
    else if (type === 'link_close' || html === '</a>') isInLink = false;
    else if (type === 'code_inline' && !isInLink) yield at;
  }
}

/**
 * TypeDoc leaves inline code out of a heading's anchor. GitHub keeps it, and the pages' links follow GitHub.
 */
function keepCodeInAnchors({ tokens, Token }) {
  const headings = tokens.filter((_, at) => tokens[at - 1]?.type === 'heading_open');
  for (const code of headings.flatMap(({ children }) => children)) {
    if (code.type === 'code_inline')
      code.children = [Object.assign(new Token('text', '', 0), { content: code.content })];
  }
}

export function linkNames(app) {
  let names;
  let memberNames;
  let page;

  // TypeDoc looks for a {@link} only in the comment's own entry point. It tries at priority -300, so this is
  // later.
  app.converter.on(
    Converter.EVENT_RESOLVE_END,
    ({ project }) => {
      names = namesIn(project);
      memberNames = new Set(project.getReflectionsByKind(ReflectionKind.SomeMember).map(({ name }) => name));
      const comments = Object.values(project.reflections).flatMap(({ comment }) => comment ?? []);
      const parts = comments.flatMap(({ summary, blockTags }) => [
        ...summary,
        ...blockTags.flatMap(({ content }) => content),
      ]);
      for (const part of parts) {
        if (part.tag !== '@link' || typeof part.target === 'string' || part.target?.kind) continue;
        const [, name, label] = /^([^\s|]*)[\s|]*([^]*)$/.exec(part.text.trim());
        if (names.has(name)) Object.assign(part, { target: names.get(name), text: label || name });
      }
    },
    -400,
  );

  /**
   * A word such as `retry` can name an option as well as an export. Where that is in doubt, it gets no link.
   */
  function meansExport(name, text, column) {
    if (column?.index === 0 && page.isDocument() && fileNameOf(page) === PAGE_WITH_FOREIGN_NAMES)
      return false;
    if (!isPlainWord(name)) return true;
    if (column && OPTION_COLUMN.test(column.heading)) return false;
    if (!memberNames.has(name)) return true;
    const nextInList = new RegExp(`\`${name}\`(?:,| and| or)\\s\`(\\w+)\``).exec(text.content)?.[1];
    const isListedWithOption = memberNames.has(nextInList) && !names.has(nextInList);
    return !column && !isListedWithOption && !/\b(option|stage)s?\b/i.test(text.content);
  }

  function linkInlineCode({ tokens, Token }) {
    if (!page.isDocument() && !page.isProject()) return;
    const html = (content) => Object.assign(new Token('html_inline', '', 0), { content });
    for (const { text, column } of textsOf(tokens)) {
      for (const at of [...unlinkedCodeIn(text)].reverse()) {
        const code = text.children[at];
        const name = code.content.replace(/\(\)$/, '');
        if (!names.has(name) || !meansExport(name, text, column)) continue;
        const url = app.renderer.router.relativeUrl(page, names.get(name));
        text.children.splice(at, 1, html(`<a href="${url}">`), code, html('</a>'));
      }
    }
  }

  app.renderer.on(PageEvent.BEGIN, ({ model }) => (page = model));
  return (markdown) => {
    markdown.core.ruler.push('link-inline-code', linkInlineCode);
    markdown.core.ruler.push('keep-code-in-anchors', keepCodeInAnchors);
  };
}
