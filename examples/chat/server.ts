import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { PrometheusExporter } from '@opentelemetry/exporter-prometheus';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { ActorMap, fromEvent, pipeline, withTimeout } from 'millrace';
import { reportMetrics } from 'millrace/otel';
import { type WebSocket, WebSocketServer } from 'ws';
import { Room, type RoomOptions } from './room.js';

export interface ChatOptions extends RoomOptions {
  port: number;
  /** For how long an empty room is kept. */
  idleTimeout: number;
  gracePeriod: number;
}

const ROOM = /^\/rooms\/([\w-]{1,40})$/;
const CLOSING_HANDSHAKE = 250;

/** Serves `ws://…/rooms/<id>?name=<name>`, the same path by HTTP for the number of members, and `/metrics`. */
export async function startChat(options: ChatOptions): Promise<{ port: number } & AsyncDisposable> {
  const rooms = new ActorMap((id: string, context) => new Room(id, context, options), {
    name: 'rooms',
    idleTimeout: options.idleTimeout,
    concurrent: ['count'],
    onError: (error) => console.error(error),
  });
  const exporter = new PrometheusExporter({ preventServerStart: true });
  const metrics = new MeterProvider({ readers: [exporter] });
  reportMetrics(metrics.getMeter('chat'), { rooms });

  async function answer(request: IncomingMessage, response: ServerResponse): Promise<unknown> {
    if (request.url === '/metrics') return exporter.getMetricsRequestHandler(request, response);
    const id = ROOM.exec(request.url ?? '')?.[1];
    if (id === undefined) return response.writeHead(404).end();
    return response.end(`${rooms.has(id) ? await rooms.get(id).count() : 0}\n`);
  }

  async function attend(socket: WebSocket, { url = '' }: IncomingMessage): Promise<void> {
    const [path = '', query] = url.split('?');
    const id = ROOM.exec(path)?.[1];
    if (id === undefined) return socket.close(1008, 'no such room');
    const room = rooms.get(id);
    const joined = room.join(socket, new URLSearchParams(query).get('name') ?? 'somebody');
    // Attached before any await, so that no message is missed. A client that floods overflows only its own buffer.
    const heard = pipeline(fromEvent<Buffer>(socket, 'message', { until: 'close' })).forEach((text) =>
      room.say(socket, String(text)),
    );
    const [, hearing] = await Promise.allSettled([joined, heard]);
    await room.leave(socket, hearing.status === 'fulfilled' ? 'has left' : 'was cut off');
  }

  const server = createServer(
    (request, response) => void answer(request, response).catch(() => response.writeHead(503).end()),
  );
  const sockets = new WebSocketServer({ server, maxPayload: 64 * 1024 });
  sockets.on('connection', (socket, request) => {
    // Only a stopping map refuses `leave`, and the shutdown closes the socket.
    attend(
      socket.on('error', () => socket.terminate()),
      request,
    ).catch(() => {});
  });
  await once(server.listen(options.port, '127.0.0.1'), 'listening');

  return {
    port: (server.address() as AddressInfo).port,
    async [Symbol.asyncDispose]() {
      server.close();
      await rooms.stop({ gracePeriod: options.gracePeriod });
      const closed = once(sockets, 'close');
      sockets.close();
      for (const socket of sockets.clients) socket.close(1001, 'shutting down');
      await withTimeout(closed, CLOSING_HANDSHAKE).catch(() =>
        sockets.clients.forEach((socket) => socket.terminate()),
      );
      server.closeAllConnections();
      await metrics.shutdown();
    },
  };
}
