import { tag } from '../core/tag.js';
import type { Conduit } from './conduit.js';

declare const OPAQUE: unique symbol;

/** A send that `select` may perform, made by `channel.onSend(item)`. */
export interface SendCase {
  /** Only `onSend` can make one. */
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
