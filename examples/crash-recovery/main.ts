// Crashes a consumer at any step and restarts it, to check that each payment is credited exactly once.
import assert from 'node:assert/strict';
import { explore, exploreAll, type ExploreError, type Scenario } from 'millrace/testing';
import { Broker, consume, type Handler, inOneTransaction, inTwoWrites, Ledger } from './consumer.js';

const PAYMENTS = [
  { id: 'p1', amount: 30 },
  { id: 'p2', amount: 12 },
];
const TOTAL = 42;

function crashAndRestart(handle: Handler): Scenario {
  return async (t) => {
    const [ledger, broker] = [new Ledger(), new Broker(PAYMENTS)];
    const [db, queue] = [t.fake(ledger, { name: 'db' }), t.fake(broker, { name: 'queue' })];
    t.always(() => assert(ledger.balance <= TOTAL, 'a payment was credited twice'));

    const first = t.process('consumer', () => consume(queue, db, handle), { mayCrash: true });
    const crashed = (await first.ended) === 'crashed';
    const isRedelivered = [...ledger.applied].some((id) => broker.unacknowledged.has(id));
    t.sometimes('a crash between a payment and its acknowledgement', crashed && isRedelivered);
    if (crashed) await t.process('consumer', () => consume(queue, db, handle)).ended;
    assert.equal(ledger.balance, TOTAL);
  };
}

await explore(crashAndRestart(inTwoWrites)).then(
  () => assert.fail('the bug was not found'),
  (error: ExploreError) => console.log(error.message),
);

await exploreAll(crashAndRestart(inOneTransaction), {
  onSummary({ runs, reached }) {
    console.log(`\nWith one transaction, ${runs} schedules were tried.`);
    for (const [label, count] of Object.entries(reached)) console.log(`${count} of them had ${label}.`);
  },
});
console.log('All of them pass.');
