import { Batcher, scope, SingleFlight } from 'millrace';
import { expect, it } from 'vitest';
import { failureOf } from '../support/explore.js';

const signal = AbortSignal.abort('why');
const work = () => [];

it.each<[string, () => Promise<unknown>]>([
  ['scope', () => scope(work, { signal })],
  ['call on Batcher', () => new Batcher(work).call(1, { signal })],
  ['run on SingleFlight', () => new SingleFlight().run(1, work, { signal })],
])("names a refused %s in an exploration's timeline", async (name, refused) => {
  const { message } = await failureOf(refused, { runs: 1 });
  expect(message).toContain(`1. ${name} resumes`);
});

it('names both a refused run and the run that it would have joined', async () => {
  const { message } = await failureOf(
    async (t) => {
      const flights = new SingleFlight();
      await Promise.allSettled([flights.run(1, () => t.yield()), flights.run(1, work, { timeout: 0 })]);
      throw 'the end';
    },
    { runs: 1 },
  );
  expect(message.match(/run on SingleFlight resumes/g)).toHaveLength(2);
});
