export interface HeapNode {
  /** The node's index in its heap, or -1 if the node is in no heap. */
  place: number;
}

/** A binary heap whose nodes know their own index, so that any node can be removed in O(log n). */
export class Heap<N extends HeapNode> {
  readonly #nodes: N[] = [];
  readonly #before: (a: N, b: N) => boolean;

  constructor(before: (a: N, b: N) => boolean) {
    this.#before = before;
  }

  get size(): number {
    return this.#nodes.length;
  }

  get first(): N | undefined {
    return this.#nodes[0];
  }

  push(node: N): void {
    this.#settle(node, this.#nodes.push(node) - 1);
  }

  /** Removes `node`, or does nothing if the node is in no heap. */
  remove(node: N): void {
    const { place } = node;
    if (place < 0) return;
    node.place = -1;
    const last = this.#nodes.pop() as N;
    if (last !== node) this.#settle(last, place);
  }

  /** The slot at `place` is free. This moves the free slot up or down to where `node` belongs, and puts the node there. */
  #settle(node: N, place: number): void {
    const nodes = this.#nodes;
    while (place > 0) {
      const parent = (place - 1) >> 1;
      if (!this.#before(node, nodes[parent] as N)) break;
      this.#put(nodes[parent] as N, place);
      place = parent;
    }
    for (let child = 2 * place + 1; child < nodes.length; child = 2 * place + 1) {
      if (child + 1 < nodes.length && this.#before(nodes[child + 1] as N, nodes[child] as N)) child++;
      if (!this.#before(nodes[child] as N, node)) break;
      this.#put(nodes[child] as N, place);
      place = child;
    }
    this.#put(node, place);
  }

  #put(node: N, place: number): void {
    this.#nodes[place] = node;
    node.place = place;
  }
}
