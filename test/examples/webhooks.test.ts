// The webhooks example with its limits in memory. compat/webhooks.test.js runs two copies of it against Redis.
import { sleep } from 'millrace';
import { expect, it, onTestFinished, vi } from 'vitest';
import { startReceiver, startService, until } from '../../scripts/webhook-rig.js';
import { gate, range } from '../support/async.js';

vi.setConfig({ testTimeout: 40_000 });

async function start(answer: (request: any) => unknown) {
  const receiver = await startReceiver(onTestFinished, answer);
  const service = await startService(onTestFinished, receiver);
  const bodiesAt = (path: string) =>
    receiver.requests.filter((one) => one.path === path).map(({ body }) => body);
  return { requests: receiver.requests, service, bodiesAt };
}

it("delivers each endpoint's events in order, within the tenant's limits", async () => {
  const { requests, service, bodiesAt } = await start(() => sleep(40));
  const paths = ['/acme/orders', '/acme/invoices', '/acme/refunds'];
  const began = performance.now();
  for (const event of range(7)) await Promise.all(paths.map((path) => service.post(path, event)));
  await until(() => service.lines('delivered').length === 21);

  for (const path of paths) expect(bodiesAt(path)).toEqual(range(7).map(String));
  expect(Math.max(...requests.map(({ concurrent }) => concurrent))).toBe(2);
  expect(requests[10].at - began).toBeGreaterThan(1000);
  expect(requests[20].at - began).toBeGreaterThan(2000);
});

it('answers 503 when a backlog is full, and keeps serving the other endpoints', async () => {
  const { service } = await start(({ path }) =>
    path === '/acme/orders' ? [429, { 'Retry-After': 60 }] : [200],
  );
  const statuses: number[] = [];
  for (const event of range(53)) statuses.push(await service.post('/acme/orders', event));
  // One event is being delivered, and 50 are in the backlog.
  expect(statuses).toEqual([...Array(51).fill(202), 503, 503]);
  expect(await service.post('/acme/nowhere', 0)).toBe(404);
  expect(await service.post('/acme/users', 'x'.repeat(65_537))).toBe(413);
  expect(await service.post('/acme/users', 0)).toBe(202);
  await until(() => service.lines('delivered').length === 1);
});

it('obeys Retry-After, waits for an open breaker, and keeps the order meanwhile', async () => {
  const answers = [[429, { 'Retry-After': 1 }], [500], [500]];
  const { requests, service, bodiesAt } = await start(() => answers.shift());
  await service.post('/acme/orders', 'first');
  await service.post('/acme/orders', 'second');
  await until(() => service.lines('delivered').length === 2);

  expect(bodiesAt('/acme/orders')).toEqual([...Array(4).fill('first'), 'second']);
  expect(requests[1].at - requests[0].at).toBeGreaterThan(990);
  expect(requests[3].at - requests[2].at).toBeGreaterThan(990);
  expect(service.lines('the breaker').map((line) => line.split(' ').at(-1))).toEqual([
    'open',
    'half-open',
    'closed',
  ]);
});

it('on SIGTERM, ends a backoff, finishes what is running or waiting, and refuses new events', async () => {
  const slow = gate();
  const { requests, service } = await start(({ body }) =>
    body === 'busy' ? [429, { 'Retry-After': 600 }] : slow.promise,
  );
  await service.post('/acme/orders', 'busy');
  await service.post('/acme/users', 'running');
  await service.post('/acme/users', 'waiting');
  await until(() => requests.length === 2);

  service.kill('SIGTERM');
  await until(() => service.lines('failed').length === 1);
  expect(await service.post('/acme/users', 'late')).toBe(503);
  slow.open();
  expect(await service.exited).toBe(0);
  expect(service.lines('failed')).toEqual([expect.stringMatching(/orders: status 429$/)]);
  expect(service.lines('delivered')).toHaveLength(2);
});

it('gives up after the grace period, and names every event that it has not delivered', async () => {
  const { service } = await start(() => gate().promise);
  for (const event of range(10)) await service.post('/acme/orders', event);
  service.kill('SIGTERM');
  expect(await service.exited).toBe(0);
  expect(service.lines('failed')).toHaveLength(10);
  expect(service.lines('failed').at(-1)).toMatch(/the service was shut down$/);
});
