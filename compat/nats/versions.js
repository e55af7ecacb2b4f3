// The versions of nats-server that the tests run on: the oldest that millrace supports, and a current one.
import assert from 'node:assert/strict';
import { describe } from 'node:test';
import { versionOf } from '../../scripts/nats-server.js';

function findServer(program) {
  const version = versionOf(program);
  return { program, version, minor: Number(version.split('.')[1]) };
}

const { NATS_SERVER_OLDEST = 'nats-server', NATS_SERVER_CURRENT } = process.env;
assert.ok(
  NATS_SERVER_CURRENT,
  'Set NATS_SERVER_CURRENT to the path of a nats-server. .ci/install-nats fetches one.',
);

const oldest = findServer(NATS_SERVER_OLDEST);
export const current = findServer(NATS_SERVER_CURRENT);
assert.equal(oldest.minor, 9, 'Set NATS_SERVER_OLDEST to the path of nats-server 2.9');
assert.ok(current.minor >= 14, 'NATS_SERVER_CURRENT must be 2.14 or later, which can reset a consumer');

/** Calls `defineTests` once for each server. The tests mostly wait, so the two suites run side by side. */
export function describeOnEachServer(title, options, defineTests) {
  return describe(title, { concurrency: true, timeout: 600_000 }, () => {
    for (const server of [oldest, current]) {
      void describe(`on nats-server ${server.version}`, options, () => defineTests(server));
    }
  });
}
