// Adds to the search index, which already has the names, the comments and the text of the pages.
import { IndexEvent, ReflectionKind } from 'typedoc';

function headingsOf(page) {
  const text = page.content.map((part) => (part.text.startsWith('```') ? '' : part.text)).join('');
  return text.match(/^#+ .*/gm)?.join(' ');
}

/** The search shows ten results, and the inherited copies of one option could fill them all. */
function boostOf(result) {
  if (result.flags.isInherited) return 0.2;
  return result.kindOf([ReflectionKind.Document, ReflectionKind.Class, ReflectionKind.Function]) ? 2 : 1;
}

export function extendSearch(app) {
  app.renderer.on(IndexEvent.PREPARE_INDEX, ({ searchResults, searchFields, searchFieldWeights }) => {
    // A page with a section about a word should come before a comment that only mentions the word.
    Object.assign(searchFieldWeights, { headings: 8, member: 1 });
    for (const [at, result] of searchResults.entries()) {
      result.relevanceBoost = boostOf(result);
      if (result.isDocument()) searchFields[at].headings = headingsOf(result);
      // This lets a search for `Channel.send` find the method.
      else if (result.kindOf(ReflectionKind.SomeMember))
        searchFields[at].member = `${result.parent.name}.${result.name}`;
    }
  });
}
