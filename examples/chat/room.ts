import { promisify } from 'node:util';
import { abortable, ActiveObject, type ActorContext } from 'millrace';
import type { WebSocket } from 'ws';

export interface RoomOptions {
  /** Saves a line before anybody sees it. It may be slow. */
  save: (room: string, line: string, signal: AbortSignal) => Promise<void>;
  tick: number;
  /** A member who says nothing for this long is sent away. */
  idleKick: number;
}

interface Member {
  readonly name: string;
  /** An actor of its own, so a client that does not read holds up only itself. */
  readonly outbox: ActiveObject<string>;
  readonly presence: Disposable;
  kick: Disposable;
}

const MOST_UNSENT = 256;

export class Room implements Disposable {
  readonly #id: string;
  readonly #context: ActorContext<Room>;
  readonly #options: RoomOptions;
  readonly #members = new Map<WebSocket, Member>();

  constructor(id: string, context: ActorContext<Room>, options: RoomOptions) {
    this.#id = id;
    this.#context = context;
    this.#options = options;
    context.every(options.tick, () => this.#announce(`* ${this.count()} here`));
  }

  /** It is listed as `concurrent`, so it does not wait behind `say`. */
  count(): number {
    return this.#members.size;
  }

  join(socket: WebSocket, name: string): void {
    const send = promisify(socket.send.bind(socket)) as (line: string) => Promise<void>;
    const outbox = new ActiveObject((line: string, { signal }) => abortable(send(line), signal), {
      capacity: MOST_UNSENT,
      onError: () => socket.terminate(),
    });
    const { own, keepAlive } = this.#context;
    this.#members.set(socket, {
      name,
      outbox: own(outbox),
      presence: keepAlive(),
      kick: this.#kickLater(socket),
    });
    this.#announce(`* ${name} has joined`);
  }

  async say(socket: WebSocket, text: string): Promise<void> {
    const member = this.#members.get(socket);
    if (member === undefined) return;
    member.kick[Symbol.dispose]();
    member.kick = this.#kickLater(socket);
    const line = `${member.name}: ${text}`;
    await this.#options.save(this.#id, line, this.#context.call.signal);
    this.#announce(line);
  }

  leave(socket: WebSocket, why = 'has left'): void {
    const member = this.#members.get(socket);
    if (member !== undefined) this.#sendAway([[socket, member]], why);
  }

  /** The outboxes are owned, so they drain after this, or are aborted with the room. */
  [Symbol.dispose](): void {
    for (const { outbox } of this.#members.values()) outbox.tryTell('* the room is closing');
  }

  #kickLater(socket: WebSocket): Disposable {
    return this.#context.after(this.#options.idleKick, () => this.leave(socket, 'was idle'));
  }

  /** One line tells of them all, since a line for each would overflow the outboxes of those who keep up. */
  #sendAway(members: [WebSocket, Member][], why: string): void {
    for (const [socket, member] of members) {
      this.#members.delete(socket);
      member.kick[Symbol.dispose]();
      member.presence[Symbol.dispose]();
      void member.outbox.stop({ gracePeriod: 1000 }).then(() => socket.close(1000, why));
    }
    this.#announce(`* ${members.map(([, { name }]) => name).join(', ')} ${why}`);
  }

  #announce(line: string): void {
    const stalled = [...this.#members].filter(([, { outbox }]) => !outbox.tryTell(line));
    if (stalled.length > 0) this.#sendAway(stalled, 'fell behind');
  }
}
