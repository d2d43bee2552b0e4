/** Decides which timers go on. Each timer of the new bootstrap stands for its counterpart in the old one. */
import { Kind } from '../state/format.js';
import type { Link, NodeRecord } from '../state/records.js';
import type { Context } from './context.js';
import { type Copier, EMPTY, field } from './copier.js';
import { type Graph, idOf, isLink, NONE } from './graph.js';
import { functionKey } from './matching.js';

function pendingIn(graph: Graph): Map<number, Link> {
  return new Map(
    graph.entries(graph.roots.get('timers')).map(({ key, value }) => [key as number, value as Link]),
  );
}

export class Timers {
  /** The old code's timers that go on. */
  readonly carried: number[] = [];
  /** The new bootstrap's timers whose counterparts have fired or been cleared. */
  readonly cancelled: number[] = [];
  /** The old bootstrap's handles that give way to the new one's. */
  readonly replaced = new Set<unknown>();
  /** Those that stay, because their timers are over. */
  readonly spent = new Set<unknown>();
  /** The nodes of the new bootstrap whose records have been replaced. */
  readonly merged: Link[] = [];
  readonly #context: Context;
  readonly #copier: Copier;

  constructor(context: Context, copier: Copier) {
    this.#context = context;
    this.#copier = copier;
    const { before, now, next, matching } = context;
    const [first, present, fresh] = [pendingIn(before), pendingIn(now), pendingIn(next)];
    const running = new Set(fresh.values());
    const successors = new Map<unknown, Link>();
    for (const [id, handle] of first) {
      const successor = matching.pairs.get(handle);
      if (successor && running.has(successor) && !present.has(id) && this.#isSameTimer(handle, successor)) {
        this.cancelled.push(next.property(successor, '_id') as number);
        this.spent.add(handle);
        continue;
      }
      successors.set(id, successor ?? this.#cleared(handle));
      if (successor) this.#shareArguments(present.get(id), successor);
    }
    // The value of `getState` has copies of the bootstrap's handles, so they are known by their ids.
    for (const [handle, { shape }] of successors.size > 0 ? now.all() : NONE) {
      const id = shape?.properties.find(({ key }) => key === '_id')?.value;
      const successor = successors.get(id);
      if (successor === undefined || !now.isTimeout(handle)) continue;
      copier.alias(handle, successor);
      this.replaced.add(handle);
    }

    for (const id of this.cancelled) fresh.delete(id);
    const items: unknown[] = [...fresh].flat();
    for (const [id, handle] of present) {
      if (first.has(id)) continue;
      if (fresh.has(id))
        throw new Error(
          `Timer ${id} belongs to both the old code and the new. The new bootstrap must get new ids.`,
        );
      this.carried.push(id);
      items.push(id, copier.carry(handle));
    }
    this.#replace(next.roots.get('timers') as Link, items);
  }

  #replace(node: Link, items: readonly unknown[]): void {
    const { nodes } = this.#context;
    nodes[idOf(node)] = { ...(nodes[idOf(node)] as NodeRecord), items };
    this.merged.push(node);
  }

  #isSameTimer(old: Link, node: Link): boolean {
    const { before, next } = this.#context;
    const key = (graph: Graph, handle: Link): unknown =>
      functionKey(graph, graph.property(handle, '_callback')) ?? graph.property(handle, '_label');
    return (
      key(before, old) === key(next, node) &&
      before.property(old, '_repeats') === next.property(node, '_repeats')
    );
  }

  /** The handle of a timer that the new bootstrap does not start. */
  #cleared(old: Link): Link {
    const { before } = this.#context;
    const record = before.get(old) as NodeRecord;
    const { shape } = record;
    const none = this.#copier.add({ ...EMPTY, kind: Kind.Array });
    const values = new Map<unknown, unknown>([
      ['_callback', undefined],
      ['_args', none],
      ['_cleared', true],
    ]);
    const properties = before
      .properties(old)
      .filter(({ key, value }) => values.has(key) || !isLink(value))
      .map(({ key, value }) => field(key, values.has(key) ? values.get(key) : value));
    return this.#copier.add({ ...record, origin: 0, shape: shape && { ...shape, properties } });
  }

  /** With `getState`, an argument that the value holds too is a copy, which the new timer has to get. */
  #shareArguments(old: Link | undefined, node: Link): void {
    const { before, now, next } = this.#context;
    const list = next.property(node, '_args') as Link;
    const given = now.get(now.property(old, '_args'))?.items ?? NONE;
    const items = next.get(list)?.items ?? NONE;
    const isCopy = (value: unknown, index: number): boolean =>
      isLink(value) &&
      before.get(value) === undefined &&
      now.get(value)?.kind !== Kind.Closure &&
      now.typeOf(value) === next.typeOf(items[index]);
    if (now.roots.has('getState()') && given.some(isCopy))
      this.#replace(
        list,
        items.map((item, index) => (isCopy(given[index], index) ? this.#copier.carry(given[index]) : item)),
      );
  }
}
