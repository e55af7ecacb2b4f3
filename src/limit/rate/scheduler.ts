// Decides who gets a rate next. A cost may name any limiters, so there is one scheduler for all of them.
//
// A cost that is granted is first *held*, which means that it counts against its limiters but can still be given back.
// It is *spent* when the work starts or finishes. A cost that cannot be held at once waits as a request:
//
//   request ──► the queue of all requests for the same limiters ──► the wait list of one of those limiters
//
// Invariants:
// - A request is granted on all its limiters in one step, and holds none of them while it waits. So requests cannot
//   deadlock.
// - A queue is on the wait list of the limiter that keeps its head waiting longest, and no younger request may use
//   that limiter. The queue's other limiters stay free, so a backlog behind a narrow limiter does not block the other
//   users of a shared one. (queue-group.ts has the one exception, in which a queue is on no wait list.)
// - Those other users could starve a request, by keeping each of its limiters full in turn. So once a request has had
//   to move to another wait list, it reserves its other limiters for the time when it is due. A younger request may
//   still use a reserved limiter, unless that would make the older request late.
// - When a public method returns, every request that can be granted has been, and an alarm is set for the next one.
//   Inside `batch` or a requester's callback, that holds once the outermost call has returned.
import { Alarm } from '../../core/schedule/alarm.js';
import { now } from '../../core/schedule/now.js';
import { type Cost, firstLimiterOf, keyOf, needsLimiter, type CostPart } from './cost.js';
import type { LimiterState } from './limiter-state.js';
import { groupFor, removeFromGroup } from './queue-group.js';
import { type RateRequest, RequestQueue } from './request.js';

class RateScheduler {
  /**
   * The limiters whose wait lists have to be looked at again. Serving one limiter can affect others, and this list
   * takes the place of a recursion that could get too deep.
   */
  readonly #dirty: LimiterState[] = [];
  /** True while a call further up the stack is going to serve the dirty limiters. */
  #isServingDeferred = false;

  /** Holds `cost` and returns true, if a request with this sequence number would not have to wait. */
  tryHold(cost: Cost, sequence = Infinity): boolean {
    const time = now();
    for (const { limiter, weight } of cost) {
      if (hasOlderQueue(limiter, sequence) || limiter.readyAt(weight) > time) return false;
      if (wouldDelayReservation(limiter, weight, sequence, time)) return false;
    }
    for (const part of cost) part.limiter.hold(part.weight);
    return true;
  }

  /** Makes `request` wait until its cost can be held. Its requester may hear the answer before this returns. */
  enqueue(request: RateRequest): void {
    const queue = queueFor(request.cost);
    request.queue = queue;
    for (const part of request.parts) part.limiter.requestParts.push(part);
    queue.requests.push(request);
    if (queue.head === request) this.#headChanged(queue);
    this.#serve();
  }

  /** Ends a request without an answer. It does nothing if the request has ended already. */
  withdraw(request: RateRequest): void {
    this.#remove(request);
    this.#serve();
  }

  /** Ends the hold on `cost` without spending anything, because the work will not start after all. */
  giveBack(cost: Cost): void {
    for (const { limiter, weight } of cost) {
      limiter.releaseHeld(weight);
      this.#markDirty(limiter);
    }
    this.#serve();
  }

  /**
   * Spends the parts of a held cost that count from the start of the work. Call this after the work's synchronous
   * part. If we spent earlier, a task that reads the clock could see two starts that are less than `interval` apart.
   */
  spendAtStart(cost: Cost): void {
    for (const part of cost) if (!part.limiter.countsFromFinish) this.#spendPart(part);
  }

  /** Spends the parts of a held cost that count from the finish of the work. */
  spendAtFinish(cost: Cost): void {
    for (const part of cost) if (part.limiter.countsFromFinish) this.#spendPart(part);
  }

  /** Spends the whole of a held cost, for a caller whose work we cannot see. */
  spend(cost: Cost): void {
    this.spendAtStart(cost);
    this.spendAtFinish(cost);
  }

  refund(limiter: LimiterState, weight: number): void {
    limiter.refund(weight);
    this.#limiterChanged(limiter);
  }

  pauseFor(limiter: LimiterState, ms: number): void {
    limiter.pauseFor(ms);
    this.#limiterChanged(limiter);
  }

  update(limiter: LimiterState, limit: number, interval: number): void {
    limiter.update(limit, interval);
    this.#refuseHeavierThan(limiter, limiter.capacity);
  }

  dispose(limiter: LimiterState): void {
    limiter.isDisposed = true;
    this.#refuseHeavierThan(limiter, 0);
  }

  /**
   * Makes several changes as one: no waiting request is granted until `changes` has returned. Use this to exchange one
   * cost for another without letting a younger request in between.
   */
  batch(changes: () => void): void {
    const wasDeferred = this.#isServingDeferred;
    this.#isServingDeferred = true;
    try {
      changes();
    } finally {
      this.#isServingDeferred = wasDeferred;
      this.#serve();
    }
  }

  #spendPart({ limiter, weight }: CostPart): void {
    limiter.spendHeld(weight);
    this.#limiterChanged(limiter);
  }

  #refuseHeavierThan(limiter: LimiterState, maxWeight: number): void {
    const parts = limiter.requestParts;
    this.batch(() => {
      while (parts.first !== undefined && parts.first.weight > maxWeight) {
        const { request, weight } = parts.first;
        this.#remove(request);
        request.requester.denied(limiter, weight);
      }
      this.#limiterChanged(limiter);
    });
  }

  /** The amount that `limiter` can grant has changed, or the time at which it can. */
  #limiterChanged(limiter: LimiterState): void {
    if (limiter.waitList.size > 0) this.#markDirty(limiter);
    this.#serve();
  }

  #markDirty(limiter: LimiterState): void {
    if (!limiter.isDirty) this.#dirty.push(limiter);
    limiter.isDirty = true;
  }

  /** Grants every request that can be granted, and sets alarms for the rest. Each public method ends with this. */
  #serve(): void {
    if (this.#isServingDeferred || this.#dirty.length === 0) return;
    this.#isServingDeferred = true;
    try {
      while (this.#dirty.length > 0) this.#serveWaitList(this.#dirty.pop() as LimiterState);
    } finally {
      this.#isServingDeferred = false;
    }
  }

  #serveWaitList(limiter: LimiterState): void {
    const { waitList } = limiter;
    while (waitList.first !== undefined) {
      if (!this.#advance(waitList.first)) break;
    }
    limiter.isDirty = false;
    const dueAt = waitList.first?.dueAt ?? Infinity;
    if (dueAt !== Infinity) limiter.alarm ??= new Alarm(() => this.#limiterChanged(limiter));
    limiter.alarm?.set(dueAt);
  }

  /**
   * `queue` is the first on its wait list. This grants the queue's head, or moves the queue to the limiter that now
   * keeps the head waiting longest. Returns false if the queue has to stay as it is.
   */
  #advance(queue: RequestQueue): boolean {
    const request = queue.head;
    queue.dueAt = Infinity;
    if (request.requester.isCancelPending) return false;
    const time = now();
    const { limiter, until, isBehindOlder } = longestWait(request, time, queue.waitsAt);
    queue.dueAt = until;
    if (until <= time) {
      this.#grant(request);
      return true;
    }
    const mustMove = limiter !== queue.waitsAt;
    if (mustMove) {
      request.hasMoved = true;
      this.#move(queue, limiter);
    }
    // A request that is behind an older request cannot know when it is due, so it reserves nothing. Replacing a
    // reservation makes its limiter dirty, so we leave correct reservations alone, or serving might never end.
    const reserveAt = request.hasMoved && !isBehindOlder ? until : undefined;
    if (mustMove || reserveAt !== queue.reservations[0]?.dueAt) {
      this.#cancelReservations(queue);
      if (reserveAt !== undefined) reserveOtherLimiters(queue, reserveAt);
    }
    return mustMove;
  }

  #grant(request: RateRequest): void {
    for (const part of request.cost) part.limiter.hold(part.weight);
    this.#remove(request);
    request.requester.granted();
  }

  #remove(request: RateRequest): void {
    const { queue } = request;
    if (queue === undefined) return;
    const wasHead = queue.head === request;
    request.queue = undefined;
    queue.requests.remove(request);
    for (const part of request.parts) part.limiter.requestParts.remove(part);
    if (queue.requests.size === 0) firstLimiterOf(request.cost).queues?.delete(queue.key);
    if (wasHead) this.#headChanged(queue);
  }

  /** `queue` has a new head, or has become empty. Its position was chosen for the old head, so it starts afresh. */
  #headChanged(queue: RequestQueue): void {
    this.#leaveGroup(queue);
    this.#leaveWaitList(queue);
    this.#cancelReservations(queue);
    if (queue.requests.size === 0) return;
    queue.sequence = queue.head.sequence;
    this.#joinWaitList(queue, longestWait(queue.head, now()).limiter);
  }

  /** Moves `queue` to the wait list of `to`. If `queue` leads a group that also needs `to`, the group moves with it. */
  #move(queue: RequestQueue, to: LimiterState): void {
    const from = queue.waitsAt as LimiterState;
    if (queue.group !== undefined && !needsLimiter(queue.group.shared, to)) this.#leaveGroup(queue);
    this.#leaveWaitList(queue);
    if (queue.group === undefined && hasOlderQueue(to, queue.sequence)) {
      queue.group = groupFor(queue, from, to.waitList.first as RequestQueue);
    }
    const { group } = queue;
    if (group !== undefined && group.leader !== queue) {
      // The queue has just joined an existing group. The oldest queue must lead, and only the leader is on a wait list.
      const { leader } = group;
      if (leader.sequence < queue.sequence) return group.followers.push(queue);
      this.#leaveWaitList(leader);
      this.#cancelReservations(leader);
      group.followers.push(leader);
      group.leader = queue;
    }
    this.#joinWaitList(queue, to);
  }

  /** If `queue` was the leader of its group, the next leader joins the wait list that `queue` is on. */
  #leaveGroup(queue: RequestQueue): void {
    const newLeader = removeFromGroup(queue);
    if (newLeader !== undefined) this.#joinWaitList(newLeader, queue.waitsAt as LimiterState);
  }

  #joinWaitList(queue: RequestQueue, limiter: LimiterState): void {
    const previousFirst = limiter.waitList.first;
    queue.waitsAt = limiter;
    limiter.waitList.push(queue);
    if (limiter.waitList.first !== queue) return;
    // The queue that was first is now behind an older queue, so it no longer knows when it is due.
    if (previousFirst !== undefined) this.#cancelReservations(previousFirst);
    this.#markDirty(limiter);
  }

  #leaveWaitList(queue: RequestQueue): void {
    const limiter = queue.waitsAt;
    if (limiter === undefined) return;
    queue.waitsAt = undefined;
    if (limiter.waitList.first === queue) this.#markDirty(limiter);
    limiter.waitList.remove(queue);
  }

  #cancelReservations(queue: RequestQueue): void {
    if (queue.reservations.length === 0) return;
    for (const reservation of queue.reservations) {
      reservation.limiter.reservations.remove(reservation);
      this.#markDirty(reservation.limiter);
    }
    queue.reservations = [];
  }
}

export const scheduler: RateScheduler = /* @__PURE__ */ new RateScheduler();

/** Finds or makes the queue for the limiters of `cost`. */
function queueFor(cost: Cost): RequestQueue {
  const limiter = firstLimiterOf(cost);
  const key = keyOf(cost);
  limiter.queues ??= new Map();
  let queue = limiter.queues.get(key);
  if (queue === undefined) {
    queue = new RequestQueue(key);
    limiter.queues.set(key, queue);
  }
  return queue;
}

/** Reserves what the head of `queue` needs, on every limiter but the one that it is waiting for. */
function reserveOtherLimiters(queue: RequestQueue, dueAt: number): void {
  const { parts, sequence } = queue.head;
  queue.reservations = parts
    .filter(({ limiter }) => limiter !== queue.waitsAt)
    .map(({ limiter, weight }) => ({ place: -1, limiter, weight, sequence, dueAt }));
  for (const reservation of queue.reservations) reservation.limiter.reservations.push(reservation);
}

/** For how long one limiter keeps a request waiting. */
interface Wait {
  readonly limiter: LimiterState;
  readonly until: number;
  /** Whether the request has to let an older request go first. If so, `until` is `Infinity`. */
  readonly isBehindOlder: boolean;
}

/** Finds the limiter that keeps `request` waiting longest. A tie goes to `current`, so that no queue moves in vain. */
function longestWait({ cost, sequence }: RateRequest, time: number, current?: LimiterState): Wait {
  let longest: Wait | undefined;
  for (const { limiter, weight } of cost) {
    const readyAt = limiter.readyAt(weight);
    const isBehindOlder =
      hasOlderQueue(limiter, sequence) ||
      (readyAt <= time && wouldDelayReservation(limiter, weight, sequence, time));
    const wait = { limiter, until: isBehindOlder ? Infinity : Math.max(time, readyAt), isBehindOlder };
    if (longest === undefined || isLonger(wait, longest)) longest = wait;
    else if (limiter === current && !isLonger(longest, wait)) longest = wait;
  }
  return longest as Wait;
}

/** A wait behind an older request counts as longer than any other wait, even than one with no known end. */
function isLonger(a: Wait, b: Wait): boolean {
  return a.isBehindOlder === b.isBehindOlder ? a.until > b.until : a.isBehindOlder;
}

function hasOlderQueue(limiter: LimiterState, sequence: number): boolean {
  return (limiter.waitList.first?.sequence ?? Infinity) < sequence;
}

/** Whether granting `weight` at `time` would make an older request late for its reservation. */
function wouldDelayReservation(
  limiter: LimiterState,
  weight: number,
  sequence: number,
  time: number,
): boolean {
  const oldest = limiter.reservations.first;
  return oldest !== undefined && oldest.sequence < sequence && !limiter.leavesRoomFor(oldest, weight, time);
}
