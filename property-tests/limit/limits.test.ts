// The properties are in limits/. They share one test file, since each such file loads the library anew.
import fc from 'fast-check';
import { test } from 'vitest';
import { useFakeTime } from '../../test/support/async.js';
import { circuitBreakers } from './circuit-breaker.js';
import { backlog, starvation } from './fairness.js';
import { keyedLimiters } from './keyed-limiter.js';
import { queues, rareQueues } from './rate-limited-queue.js';
import { rates } from './combined-rates.js';
import { refunds } from './refunds.js';
import { withFewerRuns } from '../support/fewer-runs.js';

useFakeTime();

test('no limiter in a Rate is exceeded, or spent for a call that did not run, and none deadlocks', () =>
  fc.assert(rates, withFewerRuns(0.4)));

test('each refund goes to the spend that the model picks', () => fc.assert(refunds, withFewerRuns(0.5)));

test('no request starves under endless streams of lighter ones', () =>
  fc.assert(starvation, withFewerRuns(0.25)));

test('a backlog behind a narrow limiter does not hold up the other users of a shared one', () =>
  fc.assert(backlog, withFewerRuns(0.1)));

test('a TaskQueue accounts for each task once, and leaves no slot idle without cause', () =>
  fc.assert(queues, { ...withFewerRuns(0.4), examples: rareQueues }));

test('each key of a KeyedLimiter stays within its limits, gets its turn, and is forgotten', () =>
  fc.assert(keyedLimiters, withFewerRuns(0.4)));

test('a CircuitBreaker agrees with its model, alone and under retry', () =>
  fc.assert(circuitBreakers, withFewerRuns(0.4)));
