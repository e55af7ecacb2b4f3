// What an actor's error messages say, and which calls it accepts, while it cannot serve calls.
import { ActorMap, controlOf, sleep, supervise } from 'millrace';
import { dump, enableDiagnostics } from 'millrace/debug';
import { describe, expect, it } from 'vitest';
import { Puppet } from '../support/actors.js';
import { advance, flush, gate, range, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

const OPTIONS = { concurrent: ['other'], capacity: 2, onError() {} } as const;
const supervised = () => supervise((context) => new Puppet(context), { ...OPTIONS, backoff: 100 });

async function stateOf(ref, method = 'run') {
  const call = track(controlOf<any>(ref).with({ timeout: 1 })[method]!(() => sleep(5)));
  await advance(1);
  return /\((.*), mailbox/.exec(call.error.message)?.[1];
}

describe.each(
  Object.entries({ supervise: supervised, 'a map of them': () => new ActorMap(supervised, OPTIONS).get(0) }),
)('%s', (_, make) => {
  it('mentions a running concurrent call in a timeout', async () => {
    const ref = make();
    expect(await stateOf(ref, 'other')).toBe('1 concurrent call running');
    track(ref.run(() => gate().promise));
    expect(await stateOf(ref)).toBe('busy, 1 concurrent call running');
  });

  it('says in a timeout that a restart waits for the running call', async () => {
    using _diagnostics = enableDiagnostics();
    const ref = make();
    const turn = gate();
    track(ref.run(({ spawn }) => (void spawn(throws('why')), turn.promise)));
    expect(await stateOf(ref)).toBe('restarting once the running call returns');
    expect(dump()).toContain('(restarting once');
    turn.open();
    expect(await stateOf(ref)).toBe('restarting');
  });

  it('applies backpressure to concurrent tells during a backoff', async () => {
    const ref = make();
    await ref.run(throws('why')).catch(flush);
    const ran: number[] = [];
    let accepted = 0;
    track(
      (async () => {
        for (const n of range(20))
          accepted = await controlOf(ref)
            .tell.other(() => ran.push(n))
            .then(() => n + 1);
      })(),
    );
    await advance(99);
    expect(accepted).toBeLessThanOrEqual(3);
    await advance(1);
    expect(ran).toEqual(range(20));
  });
});

it('says that it is starting during the first build, and stopping during the disposal', async () => {
  using _diagnostics = enableDiagnostics();
  const ref = supervise(() => sleep(10).then(() => ({ run() {}, [Symbol.asyncDispose]: () => sleep(10) })));
  expect(await stateOf(ref)).toBe('starting');
  await advance(9);
  track(controlOf(ref).stop());
  await flush();
  expect(dump()).toContain('(stopping, mailbox');
});
