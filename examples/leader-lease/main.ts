// Runs three replicas through latency, loss, a partition and crashes, and checks that two never lead at the same time.
import assert from 'node:assert/strict';
import { sleep } from 'millrace';
import { explore, type ExploreError, type Scenario } from 'millrace/testing';
import { Network } from './network.js';
import { type LeaseStart, NAMES, Replica, serve, whenAsked, whenCounted } from './replica.js';

function election(leaseStart: LeaseStart): Scenario {
  return async (t) => {
    const network = new Network<string, boolean>(t);
    const replicas = NAMES.map((name) => new Replica(name));
    const history: string[] = [];
    t.always(() => {
      const leaders = replicas.filter(({ isLeader }) => isLeader).map(({ name }) => name);
      assert(leaders.length <= 1, `${leaders.join(' and ')} both lead`);
      const [leader] = leaders;
      if (leader === undefined || leader === history.at(-1)) return;
      history.push(leader);
      t.log(`${leader} now leads`);
    });

    // One replica may crash, which still leaves a majority.
    const processes = replicas.map((replica, index) =>
      t.process(replica.name, () => serve(replica, network, leaseStart), { mayCrash: index === 0 }),
    );
    await sleep(1500);
    if (t.chance(0.7)) {
      network.isolated = history.at(-1) ?? 'bob';
      t.log(`a partition cuts ${network.isolated} off`);
    }
    await sleep(2000);
    network.isolated = undefined;
    t.log('the network is whole');
    await sleep(1000);

    t.sometimes('the leader changes', history.length > 1);
    for (const { crash } of processes) crash();
  };
}

await explore(election(whenCounted), { seed: 1 }).then(
  () => assert.fail('the bug was not found'),
  (error: ExploreError) => console.log(error.message),
);

await explore(election(whenAsked), {
  onSummary: ({ runs, reached }) =>
    console.log(`\nThe leader changed in ${reached['the leader changes']} of ${runs} runs.`),
});
console.log('With the lease counted from the request, there is never a second leader.');
