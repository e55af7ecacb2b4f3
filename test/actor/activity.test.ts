// What an actor says and accepts while it cannot serve.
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
  it('names a running concurrent call', async () => {
    const ref = make();
    expect(await stateOf(ref, 'other')).toBe('1 concurrent call running');
    track(ref.run(() => gate().promise));
    expect(await stateOf(ref)).toBe('busy, 1 concurrent call running');
  });

  it('names a restart, and the call that it waits for', async () => {
    using _diagnostics = enableDiagnostics();
    const ref = make();
    const turn = gate();
    track(ref.run(({ spawn }) => (void spawn(throws('why')), turn.promise)));
    expect(await stateOf(ref)).toBe('restarting once the running call returns');
    expect(dump()).toContain('(restarting once');
    turn.open();
    expect(await stateOf(ref)).toBe('restarting');
  });

  it('holds back concurrent tells during a backoff', async () => {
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

it('names a first build, and a disposal', async () => {
  using _diagnostics = enableDiagnostics();
  const ref = supervise(() => sleep(10).then(() => ({ run() {}, [Symbol.asyncDispose]: () => sleep(10) })));
  expect(await stateOf(ref)).toBe('starting');
  await advance(9);
  track(controlOf(ref).stop());
  await flush();
  expect(dump()).toContain('(stopping, mailbox');
});
