import { Pool, type PoolOptions, type TaskContext } from 'millrace';

interface Connection {
  close(options?: { signal: AbortSignal }): Promise<void>;
}
declare const connect: () => Promise<Connection>;
declare function close(connection: Connection): void;
declare function closeOrForce(connection: Connection, force?: boolean): void;
declare function closeWithCode(connection: Connection, code: number): void;
declare function closeFile(descriptor: number): void;

// The parameters of `destroy` are inferred, however many of them it takes.
export const options: PoolOptions<Connection>[] = [
  { destroy: (connection) => connection.close() },
  { destroy: (connection, { signal }) => connection.close({ signal }) },
  // @ts-expect-error A connection has no such method.
  { destroy: (connection) => connection.end() },
];

// An existing function will do, if it needs only the resource.
export const pools: Pool<Connection>[] = [
  new Pool(connect, { destroy: (connection) => connection.close() }),
  new Pool(connect, { destroy: close }),
  new Pool(connect, { destroy: closeOrForce }),
  // @ts-expect-error It needs a second argument that is not a context.
  new Pool(connect, { destroy: closeWithCode }),
  // @ts-expect-error It takes another kind of resource.
  new Pool(connect, { destroy: closeFile }),
];

// A task may use `discard`, or may declare a plain context.
declare function query(connection: Connection, context: TaskContext): Promise<number>;
export const count: number = await new Pool(connect).run(query);
await new Pool(connect).run((connection, { signal, discard }) => connection.close({ signal }).catch(discard));
