// Finds a double booking that a plain test misses, replays it, and checks the fix.
import assert from 'node:assert/strict';
import { actor, type ActorRef, sleep } from 'millrace';
import { explore, type ExploreError, type Explorer } from 'millrace/testing';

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
const checkThenAssign: Booking = async (seat, guest) => {
  if (!(await seat.isFree())) return false;
  await seat.assign(guest);
  return true;
};
const assignInOneCall: Booking = (seat, guest) => seat.assignIfFree(guest);

function twoGuests(book: Booking): (t: Explorer) => Promise<void> {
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

async function failureOf(exploration: Promise<void>): Promise<ExploreError> {
  return exploration.then(
    () => assert.fail('the race was not found'),
    (error: ExploreError) => error,
  );
}

await twoGuests(checkThenAssign)({ yield: () => sleep(10) });
console.log('Run plainly, the test passes.\n');

const found = await failureOf(explore(twoGuests(checkThenAssign), { runs: 500 }));
console.log(found.message);

const replayed = await failureOf(explore(twoGuests(checkThenAssign), { seed: found.seed, path: found.path }));
console.log(`\nReplayed: ${(replayed.cause as Error).message}`);

await explore(twoGuests(assignInOneCall), { runs: 500 });
console.log('With one call in place of two, 500 schedules pass.');
