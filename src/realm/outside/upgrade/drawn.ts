/**
 * Tells the values that the old bootstrap drew (from the clock, the random stream or another group) from those that
 * its code fixed. The drawn ones are those that come out differently when it runs again with other inputs.
 */
import { type Edge, EdgeIndex, type Graph, isLink } from './graph.js';
import { Matching } from './matching.js';

interface Other {
  readonly graph: Graph;
  readonly matching: Matching;
}

export class Drawn {
  readonly #before: Graph;
  readonly #rerun: () => Graph | undefined;
  readonly #edges = new Map<unknown, EdgeIndex>();
  #other: Other | 'none' | undefined;

  /** `rerun` is called at most once, and only if the answer matters. It gives nothing if nothing was drawn. */
  constructor(before: Graph, rerun: () => Graph | undefined) {
    this.#before = before;
    this.#rerun = rerun;
  }

  /** Whether `value`, which the bootstrap put at this place in `node`, was drawn. */
  isAt(node: unknown, group: Edge['group'], key: unknown, value: unknown): boolean {
    const other = this.#run();
    if (other === undefined) return false;
    const found = this.#edgeAt(other, node, group, key);
    return found === undefined || !Object.is(found.value, other.matching.of(value));
  }

  /** Whether the key itself was. */
  isKey(node: unknown, group: Edge['group'], key: unknown): boolean {
    const other = this.#run();
    return (
      other !== undefined && !this.#edgeAt(other, node, group, key) && !this.#edgeAt(other, node, 'get', key)
    );
  }

  /** Whether any of the node's own contents was. */
  isIn(node: unknown): boolean {
    return this.#run()?.matching.isAlike(node) === false;
  }

  #edgeAt({ graph, matching }: Other, node: unknown, group: Edge['group'], key: unknown): Edge | undefined {
    if (isLink(node) && !matching.pairs.has(node)) return undefined;
    const edges = this.#edges.get(node) ?? new EdgeIndex(graph.edges(matching.of(node)));
    this.#edges.set(node, edges);
    return edges.get(group, matching.of(key));
  }

  #run(): Other | undefined {
    if (this.#other === undefined) {
      const graph = this.#rerun();
      this.#other = graph ? { graph, matching: new Matching(this.#before, graph) } : 'none';
    }
    return this.#other === 'none' ? undefined : this.#other;
  }
}
