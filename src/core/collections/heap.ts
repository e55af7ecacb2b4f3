export interface HeapNode {
  /** Its index while it is in a heap, and otherwise -1. */
  place: number;
}

/** An intrusive binary heap, from which any node can leave in O(log n). */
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

  /** It does nothing for a node that is in no heap. */
  remove(node: N): void {
    const { place } = node;
    if (place < 0) return;
    node.place = -1;
    const last = this.#nodes.pop() as N;
    if (last !== node) this.#settle(last, place);
  }

  /** Puts `node` in the hole at `place`, after moving the hole to where it belongs. */
  #settle(node: N, place: number): void {
    const nodes = this.#nodes;
    for (
      let parent;
      place > 0 && this.#before(node, nodes[(parent = (place - 1) >> 1)] as N);
      place = parent
    ) {
      this.#put(nodes[parent] as N, place);
    }
    for (let child; (child = 2 * place + 1) < nodes.length; place = child) {
      if (child + 1 < nodes.length && this.#before(nodes[child + 1] as N, nodes[child] as N)) child++;
      if (!this.#before(nodes[child] as N, node)) break;
      this.#put(nodes[child] as N, place);
    }
    this.#put(node, place);
  }

  #put(node: N, place: number): void {
    this.#nodes[place] = node;
    node.place = place;
  }
}
