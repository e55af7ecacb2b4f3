import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { it } from 'node:test';
import { describeApi, REPORT } from './api-report.js';

const { report, undocumented, withoutExample } = describeApi();

await it('matches the public API in api-report.txt (after an intended change, run `npm run api`)', () => {
  assert.equal(report, readFileSync(REPORT, 'utf8'));
});

await it('documents every export and member', () => assert.deepEqual(undocumented, []));

await it('has an @example on every exported class and function', () => assert.deepEqual(withoutExample, []));
