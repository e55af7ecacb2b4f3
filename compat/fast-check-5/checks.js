// Checks millrace/testing against whichever fast-check is installed. The test runs this file as an ES module, and also
// converts it to CommonJS. It prints fast-check's version if every check passes.
import assert from 'node:assert/strict';
import * as fc from 'fast-check';
import { actor } from 'millrace';
import { checkLinearizable, explore } from 'millrace/testing';

const errorOf = (promise) =>
  promise.then(
    () => assert.fail('expected a rejection'),
    (error) => error,
  );

/** `add` reads the total and writes it later, so two calls at once lose an update. */
function newCounter(t) {
  let total = 0;
  return {
    async add(amount) {
      const sum = total + amount;
      await t.yield();
      total = sum;
      return sum;
    },
  };
}

const operations = { add: [fc.integer({ min: 1, max: 1000 })] };

async function shrinksTheDataOfARace() {
  const amounts = fc.array(fc.integer({ min: 1, max: 1000 }));
  const property = fc.asyncProperty(amounts, (values) =>
    explore(
      async (t) => {
        const counter = newCounter(t);
        await Promise.all(values.map((value) => counter.add(value)));
        const expected = values.reduce((sum, value) => sum + value, 0);
        assert.equal(await counter.add(0), expected);
      },
      { seed: 1, runs: 5 },
    ),
  );
  const error = await errorOf(fc.assert(property, { seed: 1 }));
  assert.match(error.message, /Counterexample: \[\[1,1\]\]/);
  assert.equal(error.cause.code, 'ERR_EXPLORE');
}

async function skipsAnInputThatEveryRunRefuses() {
  const outcomes = { accepted: 0, tried: 0 };
  const property = fc.asyncProperty(fc.boolean(), async (isValid) => {
    outcomes.tried++;
    await explore(async () => fc.pre(isValid), { runs: 2 });
    outcomes.accepted++;
  });
  await fc.assert(property, { seed: 1, numRuns: 20 });
  assert.equal(outcomes.accepted, 20);
  assert.ok(outcomes.tried > 20);
}

async function shrinksAndReplaysAProgram() {
  const spec = { system: newCounter, operations };
  const found = await errorOf(checkLinearizable(spec, { seed: 1 }));
  assert.deepEqual(found.cause.message.match(/add\(\d+\) gives \d+/g), ['add(1) gives 1', 'add(1) gives 1']);
  const replayed = await errorOf(checkLinearizable(spec, { seed: found.seed, path: found.path }));
  assert.equal(replayed.cause.message, found.cause.message);
}

function acceptsALinearizableObject() {
  return checkLinearizable({ system: (t) => actor(newCounter(t)), operations }, { seed: 1, runs: 10 });
}

async function main() {
  await shrinksTheDataOfARace();
  await skipsAnInputThatEveryRunRefuses();
  await shrinksAndReplaysAProgram();
  await acceptsALinearizableObject();
  console.log(fc.__version);
}

void main();
