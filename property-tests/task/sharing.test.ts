// The properties are in sharing/. They share one test file, since each such file loads the library anew.
import fc from 'fast-check';
import { test } from 'vitest';
import { useFakeTime } from '../../test/support/async.js';
import { withFewerRuns } from '../support/fewer-runs.js';
import { batchers } from './batcher.js';
import { singleFlights } from './single-flight.js';
import { pools, rarePools } from './pool.js';

useFakeTime();

test('each input of a Batcher gets its own result once, from a batch that keeps to the limits', () =>
  fc.assert(batchers, withFewerRuns(0.4)));

test('the callers of a SingleFlight key share one run, which is aborted when the last has left', () =>
  fc.assert(singleFlights, withFewerRuns(0.25)));

test('each resource of a Pool has one holder at a time, and is destroyed once', () =>
  fc.assert(pools, { ...withFewerRuns(0.4), examples: rarePools }));
