// Two guests who want one seat, with a double booking and without.
import assert from 'node:assert/strict';
import { actor, type ActorRef } from 'millrace';
import type { Explorer } from 'millrace/testing';

class Seat {
  #guest: string | undefined;

  isFree(): boolean {
    return this.#guest === undefined;
  }

  assign(guest: string): void {
    this.#guest = guest;
  }

  assignIfFree(guest: string): boolean {
    this.#guest ??= guest;
    return this.#guest === guest;
  }
}

type Booking = (seat: ActorRef<Seat>, guest: string) => Promise<boolean>;

// Each call is atomic, but another guest can get in between the two.
export const checkThenAssign: Booking = async (seat, guest) => {
  if (!(await seat.isFree())) return false;
  await seat.assign(guest);
  return true;
};
export const assignInOneCall: Booking = (seat, guest) => seat.assignIfFree(guest);

export function twoGuests(book: Booking): (t: Explorer) => Promise<void> {
  return async (t) => {
    await using seat = actor(new Seat(), { name: 'seat' });
    async function request(guest: string, lookups: number): Promise<boolean> {
      for (let done = 0; done < lookups; done++) await t.yield(); // stands for any I/O
      return book(seat, guest);
    }
    const booked = await Promise.all([request('a regular', 1), request('a newcomer', 4)]);
    assert.ok(booked.includes(false), 'the seat was booked twice');
  };
}
