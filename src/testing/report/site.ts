import { callSite } from '../../core/call-site.js';
import { ifSupported } from '../../core/platform/host-globals.js';
import { visibleProcess } from '../platform/host.js';

/** The user's frame of `stack`. Its path is made relative to the working folder, so that the line fits on a screen. */
export function shortSite(stack: Error | undefined): string {
  const folder = ifSupported(() => visibleProcess?.cwd?.()) ?? '';
  // V8 names a timer's callback after its `this`, which is our `Handle`. That name would only confuse the reader.
  const site = callSite(stack).replace(/^Handle\.<anonymous> \((.*)\)$/, '$1');
  return folder.length > 1 ? site.replace(`${folder}/`, '') : site;
}
