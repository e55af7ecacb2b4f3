// What a workload can list under `targets`. Every measurement is a cost, so lower is better.

/** Stands for whichever of the workload's `peers` is the fastest. */
export const FASTEST_PEER = 'the fastest peer';

/** `entrant` is at least `limit` times as fast as `against`. */
export const faster = (entrant, limit, against) => ({ kind: 'speed', entrant, limit, against });

/** `entrant` costs at most `limit` times what `against` does. */
export const costsAtMost = (entrant, limit, against) => ({ kind: 'cost', entrant, limit, against });

/** `entrant` measures at most `limit`, in the workload's unit. */
export const atMost = (entrant, limit) => ({ kind: 'amount', entrant, limit });

export const CHEAP_SIGNAL = costsAtMost('millrace + signal', 2, 'millrace');
