import { expect, it } from 'vitest';
import { runExample, startExample } from '../support/process.js';

it('api-client gets every user, and the server never sees its limit broken', async () => {
  const { code, stdout, stderr } = await runExample('api-client');
  expect([code, stderr]).toEqual([0, '']);
  expect(stdout.match(/^ {2}.*/gm)?.map((line) => line.trim())).toEqual([
    '"race mill" leaves 396 tokens; requests: 1',
    '300 vectors; requests: 10',
    '10 answers, 5 different; requests: 5',
    ...Array(2).fill('/complete got 429'),
    '"have patience"; requests: 3',
    ...Array(3).fill('/complete got 503'),
    'the breaker is open',
    'the breaker is half-open',
    'the breaker is closed',
    '"up again"; requests: 4',
    'the stream was cancelled; requests: 1',
  ]);
  expect(stdout).toContain('The server saw 0 over its limits, 0 before its Retry-After, and 1 cut stream.');
});

it('spellchecker checks every word, and none while "Paused" is shown', async () => {
  const { code, stdout, stderr } = await runExample('spellchecker');
  expect([code, stderr]).toEqual([0, '']);
  expect(stdout.match(/^Paused\n(Typed \w+\n)+Resumed$/gm)).toHaveLength(2);
  expect(stdout.match(/^Loading/gm)).toHaveLength(1);
  expect(stdout.indexOf('Loading')).toBeGreaterThan(stdout.indexOf('Resumed'));
  expect(stdout.match(/: ok$/gm)).toHaveLength(9);
  expect(stdout.match(/\w+(?=: misspelt)/g)).toEqual(['watter', 'weel']);
});

it.each(['SIGINT', 'SIGTERM'] as const)(
  'service listens once ready, and stops in order on %s',
  async (signal) => {
    const { child, printed, exited } = startExample('service');
    const [, url] = await printed(/ready on (\S+)\n/);
    expect([200, 503]).toContain((await fetch(url!)).status);
    await printed(/healthy\n[^]*heartbeat \d+\n[^]*heartbeat \d+\n/);
    child.kill(signal);
    const { code, stdout, stderr } = await exited;
    expect([code, stderr]).toEqual([0, '']);
    const lines = stdout.split('\n').filter((line) => !line.includes('heartbeat'));
    expect(lines.slice(1)).toEqual([
      'healthy',
      `${signal}: shutting down`,
      'server closed',
      'journal: stopped',
      'store closed',
      'bye',
      '',
    ]);
  },
);
