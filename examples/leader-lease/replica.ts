// Leader election by lease. Each replica lends its vote to one candidate at a time, for LEASE_MS. A candidate that holds
// a majority of the votes is the leader, and must stop leading before any of those votes can be lent again.
import { actor, sleep, withTimeout } from 'millrace';
import type { Network } from './network.js';

export const NAMES = ['ann', 'bob', 'cyd'];
const LEASE_MS = 1000;
const REPLY_TIMEOUT_MS = 400;
const RENEW_MS = 400;

/** Says when a leader's lease began, given the time at which the leader asked for the votes. */
export type LeaseStart = (askedAt: number) => number;

/** Broken. The votes were lent some time before they were counted, so they expire before the leader thinks they do. */
export const whenCounted: LeaseStart = () => Date.now();

/** Correct. No vote can have been lent before it was asked for. */
export const whenAsked: LeaseStart = (askedAt) => askedAt;

export class Replica {
  readonly name: string;
  #vote = { candidate: '', until: 0 };
  #leadsUntil = 0;

  constructor(name: string) {
    this.name = name;
  }

  get isLeader(): boolean {
    return Date.now() < this.#leadsUntil;
  }

  requestVote(candidate: string): boolean {
    if (!this.isFreeToBack(candidate)) return false;
    this.#vote = { candidate, until: Date.now() + LEASE_MS };
    return true;
  }

  isFreeToBack(candidate: string): boolean {
    return this.#vote.candidate === candidate || Date.now() >= this.#vote.until;
  }

  lead(from: number): void {
    this.#leadsUntil = from + LEASE_MS;
  }
}

/** The life of one replica's process: it answers requests for its vote, and stands for election whenever it can. */
export async function serve(
  replica: Replica,
  network: Network<string, boolean>,
  leaseStart: LeaseStart,
): Promise<never> {
  const { name } = replica;
  const self = actor(replica, { name });
  network.listen(name, (candidate) => self.requestVote(candidate));
  const askForVote = (voter: string): Promise<boolean> =>
    withTimeout(() => network.call(name, voter, name), REPLY_TIMEOUT_MS).catch(() => false);

  for (;;) {
    // The random part keeps the replicas from standing at the same moment and splitting the vote every time.
    await sleep(RENEW_MS * (0.5 + Math.random()));
    if (!(await self.isFreeToBack(name))) continue;
    const askedAt = Date.now();
    const votes = await Promise.all(NAMES.map(askForVote));
    if (votes.filter(Boolean).length > NAMES.length / 2) await self.lead(leaseStart(askedAt));
  }
}
