import { once } from 'node:events';
import { actor, controlOf } from 'millrace';
import { expect, it, onTestFinished } from 'vitest';
import { WebSocket } from 'ws';
import { Room } from '../../examples/chat/room.js';
import { startChat } from '../../examples/chat/server.js';
import { flush, gate, range } from '../support/async.js';
import { startExample } from '../support/process.js';

const NEVER = 3_600_000;
const LARGE = 'x'.repeat(60_000);

async function start(options = {}) {
  const defaults = {
    port: 0,
    save: async () => {},
    tick: NEVER,
    idleKick: NEVER,
    idleTimeout: NEVER,
    gracePeriod: 100,
  };
  const chat = await startChat({ ...defaults, ...options });
  onTestFinished(() => chat[Symbol.asyncDispose]());
  return {
    port: chat.port,
    get: async (path: string) => (await fetch(`http://127.0.0.1:${chat.port}${path}`)).text(),
  };
}

async function join(port: number | string, name: string, room = 'lobby') {
  const socket = new WebSocket(`ws://127.0.0.1:${port}/rooms/${room}?name=${name}`);
  onTestFinished(() => socket.terminate());
  const received: string[] = [];
  socket.on('message', (line: Buffer) => received.push(line.toString().slice(0, 40))).on('error', () => {});
  const waitFor = async (line: string) => {
    while (!received.some((one) => one.startsWith(line))) await once(socket, 'message');
  };
  const closed = new Promise((resolve) =>
    socket.on('close', (code, why) => resolve(`${code} ${String(why)}`)),
  );
  await waitFor(`* ${name} has joined`);
  return { socket, received, waitFor, closed };
}

it('keeps rooms apart, and answers a member count during a slow write', async () => {
  const [saving, saved] = [gate(), gate()];
  const { port, get } = await start({ save: () => (saving.open(), saved.promise) });
  const [ann, bo, cy] = [await join(port, 'ann'), await join(port, 'bo'), await join(port, 'cy', 'other')];
  ann.socket.send('hello');
  await saving.promise;
  expect([await get('/rooms/lobby'), await get('/rooms/empty'), bo.received]).toEqual([
    '2\n',
    '0\n',
    ['* bo has joined'],
  ]);
  saved.open();
  await bo.waitFor('ann: hello');
  expect(cy.received).toEqual(['* cy has joined']);
  expect(await get('/metrics')).toMatch(/^millrace_actor_count\{millrace_name="rooms",.*\} 2$/m);
});

it('ticks, outlives its idleTimeout while it has members, and disconnects an idle member', async () => {
  const { port, get } = await start({ tick: 20, idleTimeout: 1, idleKick: 500 });
  const ann = await join(port, 'ann');
  await ann.waitFor('* 1 here');
  expect([await ann.closed, ann.received.includes('* the room is closing')]).toEqual([
    '1000 was idle',
    false,
  ]);
  await expect.poll(() => get('/metrics')).toMatch(/^millrace_actor_count\{.*\} 0$/m);
});

it('does not let a client that has stopped reading delay the others', async () => {
  const { port } = await start();
  const [stalled, ann] = [await join(port, 'stalled'), await join(port, 'ann')];
  stalled.socket.pause();
  for (let count = 0; !ann.received.includes('* stalled fell behind'); count++) {
    ann.socket.send(`${count} ${LARGE}`);
    await ann.waitFor(`ann: ${count} `);
    ann.received.splice(0, ann.received.length - 2);
  }
});

it('keeps a member who reads when hundreds fall behind at once', async () => {
  const room = actor(
    (context) => new Room('lobby', context, { save: async () => {}, tick: NEVER, idleKick: NEVER }),
  );
  onTestFinished(() => controlOf(room).stop({ mode: 'abort' }));
  let stalled = false;
  const socket = (stalls: boolean): any => ({
    send: (_line, sent) => (stalls && stalled) || sent(),
    close() {},
    terminate() {},
  });
  const ann = socket(false);
  for (const member of [ann, ...range(300).map(() => socket(true))])
    await room.join(member, 'name').then(flush);
  stalled = true;
  for (const _ of range(300)) await room.say(ann, 'hello').then(flush);
  expect(await room.count()).toBe(1);
});

it('drains on SIGTERM and exits with 0, though a client has stopped reading', async () => {
  const { child, printed, exited } = startExample('chat');
  const [, port] = await printed(/127\.0\.0\.1:(\d+)/);
  const [ann, stalled] = [await join(port!, 'ann'), await join(port!, 'stalled')];
  stalled.socket.pause();
  // This is more than the sockets' buffers hold, and less than the client's outbox holds.
  for (const count of range(240)) ann.socket.send(`${count} ${LARGE}`);
  await ann.waitFor('ann: 239 ');
  child.kill('SIGTERM');
  expect(await exited).toMatchObject({ code: 0, stderr: '' });
  expect([ann.received.at(-1), await ann.closed]).toEqual(['* the room is closing', '1001 shutting down']);
});
