// The records in which the scheduler keeps track of who is waiting for a rate. scheduler.ts explains how they fit
// together, and is the only code that changes them, with the help of queue-group.ts.
//
// Most of these records are kept in a `Heap`, which stores the record's position in its `place` field.
import { Heap } from '../../core/collections/heap.js';
import type { Cost } from './cost.js';
import type { LimiterState } from './limiter-state.js';

/** Whoever made a request. The methods run inside the call that made room, so they must run none of the user's code. */
export interface Requester {
  /** True if the requester is about to withdraw. Its request is then not granted, and no other request passes it. */
  readonly isCancelPending?: boolean;
  /** The request has ended, and its cost is now held for the requester. */
  granted(): void;
  /** The request has ended, because `limiter` has been disposed or has become too small for `weight`. */
  denied(limiter: LimiterState, weight: number): void;
}

let sequences = 0;

/** Returns a position in the order of all requests. A request with a lower number is older. */
export function nextSequence(): number {
  return sequences++;
}

export function isOlder(a: { readonly sequence: number }, b: { readonly sequence: number }): boolean {
  return a.sequence < b.sequence;
}

/** One wait for a cost. Give it to `RateScheduler.enqueue`. */
export class RateRequest {
  place = -1;
  readonly sequence: number;
  readonly cost: Cost;
  readonly requester: Requester;
  readonly parts: readonly RequestPart[];
  /** The queue that the request is in, for as long as it waits. */
  queue: RequestQueue | undefined;
  /** Whether the request has waited for one limiter and then for another. From then on, it makes reservations. */
  hasMoved = false;

  constructor(cost: Cost, requester: Requester, sequence = nextSequence()) {
    this.sequence = sequence;
    this.cost = cost;
    this.requester = requester;
    this.parts = cost.map(({ limiter, weight }) => ({ place: -1, limiter, weight, request: this }));
  }
}

/** What a waiting request needs from one limiter. The limiter keeps this even while the request waits for another. */
export interface RequestPart {
  place: number;
  readonly limiter: LimiterState;
  readonly weight: number;
  readonly request: RateRequest;
}

/** A note on a limiter that a request, which is waiting for another limiter, will need `weight` at the time `dueAt`. */
export interface Reservation {
  place: number;
  readonly limiter: LimiterState;
  readonly weight: number;
  readonly sequence: number;
  readonly dueAt: number;
}

/** The waiting requests that need exactly the same limiters. Only the oldest of them, the head, can be granted. */
export class RequestQueue {
  place = -1;
  /** The `keyOf` of the requests' costs. */
  readonly key: string;
  readonly requests = new Heap<RateRequest>(isOlder);
  // The remaining fields are about the head.
  sequence = 0;
  /** The limiter whose wait list this queue is on. A follower in a group is on no wait list. */
  waitsAt: LimiterState | undefined;
  group: QueueGroup | undefined;
  /** When the head can be granted. It is `Infinity` if the passing of time is not enough for that. */
  dueAt = Infinity;
  reservations: readonly Reservation[] = [];

  constructor(key: string) {
    this.key = key;
  }

  /** The queue must not be empty. */
  get head(): RateRequest {
    return this.requests.first as RateRequest;
  }
}

/** Queues that move from one wait list to another together. See queue-group.ts. */
export interface QueueGroup {
  /** The limiters that every queue of the group needs. The weights mean nothing. */
  readonly shared: Cost;
  leader: RequestQueue;
  readonly followers: Heap<RequestQueue>;
}
