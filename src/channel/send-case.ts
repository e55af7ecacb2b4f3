// What `channel.onSend(item)` returns for `select` to read.
import { tag } from '../core/tag.js';
import type { ChannelState } from './channel-state.js';

declare const OPAQUE: unique symbol;

/** A send that {@link select} may choose to perform. Make one with {@link Sender.onSend}. */
export interface SendCase {
  /** A marker for the type checker, so that only `onSend` can make a `SendCase`. */
  readonly [OPAQUE]: true;
}

/** The only implementation of `SendCase`. The public type hides these fields from users. */
export class PendingSend<T> implements SendCase {
  declare readonly [OPAQUE]: true;
  readonly state: ChannelState<T>;
  readonly item: T;

  constructor(state: ChannelState<T>, item: T) {
    this.state = state;
    this.item = item;
  }

  static {
    tag(this, 'SendCase');
  }
}
