import { callSite } from '../../core/call-site.js';
import { visibleProcess } from '../platform/host.js';

/** The user's frame of `stack`, with its file named from the working folder, so that a line fits on a screen. */
export function shortSite(stack: Error | undefined): string {
  const folder = visibleProcess?.cwd?.() ?? '';
  const site = callSite(stack);
  return folder.length > 1 ? site.replace(`${folder}/`, '') : site;
}
