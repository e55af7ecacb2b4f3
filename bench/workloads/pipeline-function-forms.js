import { costsAtMost } from '../harness/targets.js';
import { pipeline } from '../millrace.js';
import { checksumOf, inOrder } from '../support/checksum.js';
import { numbers } from '../support/loops.js';

/** The two forms must cost the same. This much is allowed for noise. */
const TOLERANCE = 1.1;

function increment(item) {
  return item + 1;
}

async function incrementAsync(item) {
  return item + 1;
}

function incrementIndex(_, context) {
  return context.index + 1;
}

/** The run ends in `toArray`, so that `fn` is the only function in it. */
const mapping = (fn, options) => () => async (count) => {
  const results = await pipeline(numbers(count)).map(fn, options).toArray();
  return results.reduce(inOrder, 0);
};

export default {
  title: 'One map, with the same function written as an arrow and as a declaration',
  checksum: checksumOf(inOrder, increment),
  entrants: {
    'millrace arrow': mapping((item) => item + 1),
    'millrace declared': mapping(increment),
    'millrace with context': mapping(incrementIndex),
    'millrace async arrow': mapping(async (item) => item + 1, { concurrency: 8 }),
    'millrace async declared': mapping(incrementAsync, { concurrency: 8 }),
  },
  targets: ['millrace', 'millrace async'].flatMap((name) => [
    costsAtMost(`${name} declared`, TOLERANCE, `${name} arrow`),
    costsAtMost(`${name} arrow`, TOLERANCE, `${name} declared`),
  ]),
};
