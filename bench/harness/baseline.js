// For `--baseline`: makes this process load another build of millrace wherever a workload imports ours.
// Node runs this file twice: once by `--import`, to register it, and once in the loader's thread, as the hook itself.
import { register } from 'node:module';
import { isMainThread } from 'node:worker_threads';

const OUR_BUILD = new URL('../../dist/', import.meta.url).href;

if (isMainThread) register(import.meta.url);

export async function resolve(specifier, context, nextResolve) {
  const found = await nextResolve(specifier, context);
  return { ...found, url: found.url.replace(OUR_BUILD, process.env.MILLRACE_BASELINE) };
}
