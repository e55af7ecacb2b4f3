// Each resolves with whether it found the bug within `runs`.
import fc from 'fast-check';
import { explore } from '../../dist/node/testing/index.js';

const FOUND = new Error('found');

/** `bug` takes the scenario's `t`, and resolves with whether it showed. */
export async function isFoundByExplore(bug, seed, runs) {
  let found = false;
  // Once it has shown, every run fails at once, which saves the time that shrinking would take.
  const scenario = async (t) => {
    found ||= await bug(t);
    if (found) throw FOUND;
  };
  await explore(scenario, { seed, runs }).catch((error) => {
    if (error.cause !== FOUND) throw error;
  });
  return found;
}

const millrace = (bug, _, seed, runs) => isFoundByExplore((t) => bug(t.yield), seed, runs);

/** PCT as published, and told the bug's depth and the number of steps. */
async function pct(bug, { tasks, steps, depth }, seed, runs) {
  const order = fc.shuffledSubarray([...Array(tasks).keys()], { minLength: tasks });
  const points = fc.array(fc.nat(tasks * steps - 1), { minLength: depth - 1, maxLength: depth - 1 });
  for (const [ranks, changes] of fc.sample(fc.noBias(fc.tuple(order, points)), { seed, numRuns: runs })) {
    const priorities = ranks.map((rank) => depth + rank);
    const waiting = new Map();
    const showed = bug((task) => new Promise((resume) => waiting.set(task, resume)));
    for (let step = 0; waiting.size > 0; step++) {
      const task = [...waiting.keys()].reduce((a, b) => (priorities[a] > priorities[b] ? a : b));
      if (changes.includes(step)) priorities[task] = changes.indexOf(step);
      waiting.get(task)();
      waiting.delete(task);
      await Promise.resolve();
    }
    if (await showed) return true;
  }
  return false;
}

async function scheduler(bug, _, seed, runs) {
  const property = fc.asyncProperty(
    fc.scheduler(),
    async (s) => !(await s.waitFor(bug(() => s.schedule(Promise.resolve())))),
  );
  return (await fc.check(property, { seed, numRuns: runs, endOnFailure: true })).failed;
}

export const finders = { millrace, PCT: pct, 'fc.scheduler': scheduler };
