import { tag } from '../core/tag.js';
import type { Conduit } from './channel-state.js';

declare const OPAQUE: unique symbol;

/** A send that {@link select} may choose to perform. Make one with {@link Sender.onSend}. */
export interface SendCase {
  /** A marker for the type checker, so that only `onSend` can make a `SendCase`. */
  readonly [OPAQUE]: true;
}

/** What a SendCase really is. */
export class PendingSend<T> implements SendCase {
  declare readonly [OPAQUE]: true;
  readonly conduit: Conduit<T>;
  readonly item: T;

  constructor(conduit: Conduit<T>, item: T) {
    this.conduit = conduit;
    this.item = item;
  }

  static {
    tag(this, 'SendCase');
  }
}
