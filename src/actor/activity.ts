// What an actor with an object is doing, in the words of a timeout's message and of `dump`.
import { plural } from '../core/arguments.js';
import type { ObjectActor } from './object-actor.js';

export function activityOf(actor: ObjectActor, inCall: boolean): string {
  const { bypassed, linked } = actor;
  // The calls that an outer actor is running may all be waiting in the inner one.
  if (linked !== undefined && (linked.building || linked.paused) && !actor.building) return linked.activity();
  const turn = turnOf(actor, inCall);
  if (bypassed === 0) return turn ?? 'idle';
  const beside = `${plural(bypassed, 'concurrent call')} running`;
  return turn === undefined ? beside : `${turn}, ${beside}`;
}

function turnOf(actor: ObjectActor, inCall: boolean): string | undefined {
  if (inCall) return actor.building && !actor.stopping ? 'restarting once the running call returns' : 'busy';
  if (actor.paused && actor.turn === undefined) return 'paused';
  if (actor.building) return actor.restarts > 0 ? 'restarting' : 'starting';
  return actor.stopping ? 'stopping' : undefined;
}
