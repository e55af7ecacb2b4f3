import { writeFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { smoke } from '../smoke.js';
import { nodeParts } from './node-parts.js';

const advance = (ms) => jest.advanceTimersByTimeAsync(ms);

function fakeTimers() {
  jest.useFakeTimers();
  return { advance, restore: () => jest.useRealTimers() };
}

test('the smoke suite runs', async () => {
  const fake = 'clock' in setTimeout;
  // Jest's tests run in a realm of their own, and Node's modules do not.
  const foreignRejection = () => readFile('no such file');
  const result = await smoke({ ...nodeParts, foreignRejection, ...(fake ? { advance } : { fakeTimers }) });
  writeFileSync('result.json', JSON.stringify({ ...result, fake }));
}, 240_000);
