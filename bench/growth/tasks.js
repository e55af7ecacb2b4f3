// Tasks that run until a case lets them return.

let running = [];
/** How many of the next tasks return at once, because they were finished before they began. */
let credit = 0;

export const nothing = () => {};

/** A task. It runs until `finishOne` or `finishAll` picks it. */
export const held = () => new Promise((resolve) => (credit > 0 ? resolve(credit--) : running.push(resolve)));

/** One from the middle, which is far from both ends of any list that is searched. */
export function finishOne() {
  if (running.length === 0) {
    credit++;
    return;
  }
  const middle = running.length >> 1;
  running[middle]();
  running[middle] = running.at(-1);
  running.pop();
}

/** Those that are running, and all later ones. */
export function finishAll() {
  credit = Infinity;
  for (const finish of running.splice(0)) finish();
}

export function dropTasks() {
  running = [];
  credit = 0;
}

/** Gives `owner` back with a held task in it, so that every later call has to wait. */
export function occupied(owner, method = 'run') {
  owner[method](held).catch(nothing);
  return owner;
}
