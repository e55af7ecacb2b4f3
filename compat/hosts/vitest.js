import { writeFileSync } from 'node:fs';
import { test, vi } from 'vitest';
import { smoke } from '../smoke.js';
import { nodeParts } from './node-parts.js';

function fakeTimers() {
  vi.useFakeTimers();
  return { advance: (ms) => vi.advanceTimersByTimeAsync(ms), restore: () => vi.useRealTimers() };
}

test('the smoke suite runs', async () => {
  writeFileSync('result.json', JSON.stringify(await smoke({ ...nodeParts, fakeTimers })));
}, 240_000);
