// A real program sends many kinds of item through a library, so V8 cannot specialise its code for one.

const KINDS = [
  (i) => i,
  (i) => i + 0.5,
  (i) => `item ${i}`,
  (i) => ({ id: i }),
  (i) => ({ name: 'job', size: i }),
  (i) => [i, i],
  (i) => new Date(i),
];

/** Distinct functions, so that the library's calls to user code have several targets too. */
const HANDLERS = [
  async (item) => item,
  async (item) => ({ item }),
  async (item) => [await item],
  async () => 'done',
];

/** Exercises the library that the entrant's name starts with. False if there is no mixer for it. */
export async function mix(entrant) {
  // The mixers use every primitive, and an older build under `--baseline` may lack some. So they are loaded only here.
  const { mixers } = await import('../support/mixers.js');
  const mixer = mixers[entrant.split(' ')[0]];
  if (mixer === undefined) return false;
  for (const handler of HANDLERS) {
    for (const kind of KINDS) {
      await mixer(
        Array.from({ length: 200 }, (_, i) => kind(i)),
        handler,
      );
    }
  }
  return true;
}
