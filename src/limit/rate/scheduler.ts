// Who gets a rate next. Invariants:
// - A claim is granted on all its limiters in one step, and holds none of them while it waits, so none deadlocks.
// - Claims on the same limiters form a lane, oldest first. Only a lane's first claim takes part.
// - A lane stands in the line of one limiter, that which keeps it waiting longest, and lets no younger claim pass there.
//   So a backlog behind a narrow limiter is in nobody's way at a shared one. A convoy's leader stands for all its lanes.
// - A claim that has had to change lines books its other limiters for the time when it is due. Younger claims may still
//   use those, unless that would make it late. So the oldest claim's time never slips twice, and nobody starves.
import { Alarm } from '../../core/schedule/alarm.js';
import { Heap } from '../../core/collections/heap.js';
import { now } from '../../core/schedule/now.js';
import type { LimiterState } from './limiter-state.js';
import { type Convoy, convoyFor, leaveConvoy, needs } from './convoy.js';
import { type Cost, firstOf, keyOf } from './cost.js';

/** Its callbacks run inside the call that made room, so they must run none of the user's code. */
export interface Requester {
  /** Whether it is about to withdraw. Nothing is spent on it, and nobody passes it. */
  readonly isCancelPending?: boolean;
  /** The demand is now held for it. */
  granted(): void;
  /** This limiter can never grant its part. */
  refused(budget: LimiterState, weight: number): void;
}

export interface Stake {
  place: number;
  readonly budget: LimiterState;
  readonly weight: number;
  readonly claim: RateRequest;
}

export interface Reservation {
  place: number;
  readonly budget: LimiterState;
  readonly weight: number;
  readonly age: number;
  readonly at: number;
}

export interface RateRequest {
  place: number;
  readonly age: number;
  readonly cost: Cost;
  readonly claimant: Requester;
  readonly lane: Lane;
  stakes: readonly Stake[];
  changedLines: boolean;
}

export interface Lane {
  place: number;
  readonly key: string;
  readonly claims: Heap<RateRequest>;
  // The rest are about its first claim.
  age: number;
  standsAt: LimiterState | undefined;
  convoy: Convoy | undefined;
  dueAt: number;
  bookings: readonly Reservation[];
}

const NONE: readonly never[] = [];
let ages = 0;
/** The limiters whose lines are due to be served. Serving one may stir others, so this stands in for recursion. */
const stirred: LimiterState[] = [];
let serving = false;

/** A place in the order of all claims. */
export function nextAge(): number {
  return ages++;
}

/** Holds `demand` if a claim of this age would have no wait. */
export function tryHold(cost: Cost, age = Infinity): boolean {
  const time = now();
  for (const { budget, weight } of cost) {
    if (hasOlder(budget, age) || budget.readyAt(weight) > time || isBooked(budget, weight, age, time))
      return false;
  }
  for (const { budget, weight } of cost) budget.hold(weight);
  return true;
}

/** Ends a hold unspent. `serve` must follow. */
export function unhold(cost: Cost): void {
  for (const { budget, weight } of cost) {
    budget.letGo(weight);
    stir(budget);
  }
}

/** Waits until `demand` can be held. `serve` must follow, once the claimant is ready to hear of it. */
export function claim(cost: Cost, claimant: Requester, age = nextAge()): RateRequest {
  const lane = laneOf(cost);
  const made: RateRequest = { place: -1, age, cost, claimant, lane, stakes: NONE, changedLines: false };
  made.stakes = cost.map(({ budget, weight }) => ({ place: -1, budget, weight, claim: made }));
  for (const stake of made.stakes) stake.budget.stakes.push(stake);
  lane.claims.push(made);
  if (lane.claims.first === made) restart(lane);
  return made;
}

/** It does nothing for a claim that has ended. `serve` must follow. */
export function withdraw(ended: RateRequest): void {
  if (ended.place < 0) return;
  const { lane } = ended;
  const wasFirst = lane.claims.first === ended;
  lane.claims.remove(ended);
  for (const stake of ended.stakes) stake.budget.stakes.remove(stake);
  if (lane.claims.size === 0) firstOf(ended.cost).lanes?.delete(lane.key);
  if (wasFirst) restart(lane);
}

/** What `budget` has to give has changed. */
export function changed(budget: LimiterState): void {
  for (let stake; (stake = budget.stakes.first) && (budget.disposed || stake.weight > budget.capacity);) {
    withdraw(stake.claim);
    stake.claim.claimant.refused(budget, stake.weight);
  }
  if (budget.line.size > 0) stir(budget);
  serve();
}

/** Grants all that can be granted, and sets an alarm for the rest. */
export function serve(): void {
  if (serving || stirred.length === 0) return;
  serving = true;
  try {
    for (let budget; (budget = stirred.pop());) {
      for (let lane; (lane = budget.line.first) && review(lane););
      budget.stirred = false;
      setAlarm(budget);
    }
  } finally {
    serving = false;
  }
}

function laneOf(cost: Cost): Lane {
  const lanes = (firstOf(cost).lanes ??= new Map<string, Lane>());
  const key = keyOf(cost);
  let lane = lanes.get(key);
  if (lane !== undefined) return lane;
  const claims = new Heap<RateRequest>((a, b) => a.age < b.age);
  lane = {
    place: -1,
    key,
    claims,
    age: 0,
    standsAt: undefined,
    convoy: undefined,
    dueAt: Infinity,
    bookings: NONE,
  };
  lanes.set(key, lane);
  return lane;
}

/** The lane has a new first claim, or none. */
function restart(lane: Lane): void {
  dropOut(lane);
  leaveLine(lane);
  book(lane, undefined);
  const { first } = lane.claims;
  if (first === undefined) return;
  lane.age = first.age;
  joinLine(lane, longestWait(first, now()).budget);
}

/** Grants the claim of a lane at the head of a line, or moves the lane. False if it stays as it is. */
function review(lane: Lane): boolean {
  const first = lane.claims.first as RateRequest;
  lane.dueAt = Infinity;
  if (first.claimant.isCancelPending) return false;
  const time = now();
  const { budget, until, yields } = longestWait(first, time, lane.standsAt);
  lane.dueAt = until;
  if (until <= time) {
    for (const part of first.cost) part.budget.hold(part.weight);
    withdraw(first);
    first.claimant.granted();
    return true;
  }
  const moves = budget !== lane.standsAt;
  if (moves) {
    first.changedLines = true;
    move(lane, budget);
  }
  if (moves || until !== (yields ? undefined : lane.bookings[0]?.at)) {
    book(lane, first.changedLines && !yields ? first : undefined);
  }
  return moves;
}

interface Wait {
  readonly budget: LimiterState;
  readonly until: number;
  /** Whether it waits for an older claim. */
  readonly yields: boolean;
}

/** Among equal waits, that at `current`. */
function longestWait({ cost, age }: RateRequest, time: number, current?: LimiterState): Wait {
  let longest: Wait | undefined;
  for (const { budget, weight } of cost) {
    const readyAt = budget.readyAt(weight);
    const yields = hasOlder(budget, age) || (readyAt <= time && isBooked(budget, weight, age, time));
    const until = yields ? Infinity : Math.max(time, readyAt);
    const excess =
      longest === undefined ? 1 : Number(yields) - Number(longest.yields) || until - longest.until;
    if (excess > 0 || (!(excess < 0) && budget === current)) longest = { budget, until, yields };
  }
  return longest as Wait;
}

function hasOlder(budget: LimiterState, age: number): boolean {
  return (budget.line.first?.age ?? Infinity) < age;
}

/** Whether granting `weight` now would make an older claim late. */
function isBooked(budget: LimiterState, weight: number, age: number, time: number): boolean {
  const booking = budget.bookings.first;
  return booking !== undefined && booking.age < age && !budget.leavesRoom(weight, time, booking);
}

function move(lane: Lane, to: LimiterState): void {
  const from = lane.standsAt as LimiterState;
  if (lane.convoy !== undefined && !needs(lane.convoy.shared, to)) dropOut(lane);
  leaveLine(lane);
  if (lane.convoy === undefined && hasOlder(to, lane.age)) {
    lane.convoy = convoyFor(lane, from, to.line.first as Lane);
  }
  const { convoy } = lane;
  if (convoy !== undefined && convoy.leader !== lane) {
    const { leader } = convoy;
    if (leader.age < lane.age) return convoy.behind.push(lane);
    leaveLine(leader);
    book(leader, undefined);
    convoy.behind.push(leader);
    convoy.leader = lane;
  }
  joinLine(lane, to);
}

/** Leaves its convoy, whose next lane then stands where this one does. */
function dropOut(lane: Lane): void {
  const next = leaveConvoy(lane);
  if (next !== undefined) joinLine(next, lane.standsAt as LimiterState);
}

function joinLine(lane: Lane, budget: LimiterState): void {
  const head = budget.line.first;
  lane.standsAt = budget;
  budget.line.push(lane);
  if (budget.line.first !== lane) return;
  // The lane that it has displaced no longer knows when it is due.
  if (head !== undefined) book(head, undefined);
  stir(budget);
}

function leaveLine(lane: Lane): void {
  const budget = lane.standsAt;
  lane.standsAt = undefined;
  if (budget?.line.first === lane) stir(budget);
  budget?.line.remove(lane);
}

/** Replaces the lane's bookings by those of `first`, or by none. */
function book(lane: Lane, first: RateRequest | undefined): void {
  for (const booking of lane.bookings) {
    booking.budget.bookings.remove(booking);
    stir(booking.budget);
  }
  lane.bookings =
    first?.cost
      .filter(({ budget }) => budget !== lane.standsAt)
      .map(({ budget, weight }) => ({ place: -1, budget, weight, age: first.age, at: lane.dueAt })) ?? NONE;
  for (const booking of lane.bookings) booking.budget.bookings.push(booking);
}

function stir(budget: LimiterState): void {
  if (!budget.stirred) stirred.push(budget);
  budget.stirred = true;
}

function setAlarm(budget: LimiterState): void {
  const at = budget.line.first?.dueAt ?? Infinity;
  if (at !== Infinity) budget.alarm ??= new Alarm(() => changed(budget));
  budget.alarm?.set(at);
}
