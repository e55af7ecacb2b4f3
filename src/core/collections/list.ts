export interface ListNode<N> {
  previous: N | undefined;
  next: N | undefined;
}

/**
 * A doubly linked list whose nodes carry their own links. A caller that gives up can therefore leave from the middle of
 * a queue in constant time. A node can be in only one such list at a time.
 */
export class List<N extends ListNode<N>> {
  first: N | undefined;
  last: N | undefined;
  size = 0;

  push(node: N): void {
    const last = this.last;
    node.previous = last;
    if (last === undefined) this.first = node;
    else last.next = node;
    this.last = node;
    this.size++;
  }

  /** Adds `node` at the front. */
  unshift(node: N): void {
    const first = this.first;
    node.next = first;
    if (first === undefined) this.last = node;
    else first.previous = node;
    this.first = node;
    this.size++;
  }

  /** `node` must be in this list. */
  remove(node: N): void {
    const { previous, next } = node;
    if (previous === undefined) this.first = next;
    else previous.next = next;
    if (next === undefined) this.last = previous;
    else next.previous = previous;
    node.previous = node.next = undefined;
    this.size--;
  }
}

/** Copies the nodes into an array, for a loop during which nodes may leave the list. */
export function nodesOf<N extends ListNode<N>>(list: List<N>): N[] {
  const nodes: N[] = [];
  for (let node = list.first; node !== undefined; node = node.next) nodes.push(node);
  return nodes;
}
