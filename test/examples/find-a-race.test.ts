import { expect, it } from 'vitest';
import { runExample } from '../support/process.js';

it('finds the double booking, replays it, and passes the fix', async () => {
  const { code, stdout, stderr } = await runExample('find-a-race');
  expect([code, stderr]).toEqual([0, '']);
  expect(stdout).toMatch(
    /^Run plainly.*passes[^]*booked twice[^]*ask on "seat" resumes at checkThenAssign \(.*seat\.ts:\d+[^]*Replayed: the seat was booked twice\n.*all \d+ schedules pass/,
  );
  expect(stdout).toMatch(
    /no order of one call at a time[^]*\* .*fake\.get\("[ab]"\) returns( \d)? at Cache\.get[^]*is linearizable/,
  );
});
