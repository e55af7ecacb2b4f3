// A Stryker plugin that makes no mutants of the lists of option names, such as the strings in
// `warnOfMistakes('Mutex', options, 'name maxWaiting')`. compat/options.test.js compares each of those strings with the
// declared types. That test reads the source's text, so it cannot take part in a mutation run.
import { declareValuePlugin, PluginKind } from '@stryker-mutator/api/plugin';

const CHECKS = ['warnOfMistakes', 'warnIfDiagnosing'];

function shouldIgnore(path) {
  const isListed = path.isStringLiteral() && CHECKS.includes(path.parent.callee?.name);
  return isListed ? 'compat/options.test.js checks this string.' : undefined;
}

export const strykerPlugins = [declareValuePlugin(PluginKind.Ignore, 'option-lists', { shouldIgnore })];
