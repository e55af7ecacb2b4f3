import { smoke } from '../smoke.js';
import { nodeParts } from './node-parts.js';
import { fakeTimers } from './sinon.js';

const result = await smoke({ ...nodeParts, fakeTimers });
// A failed check may have left a connection open, or the timers fake.
console.log(JSON.stringify(result));
if (result.failed.length > 0) process.exit();
