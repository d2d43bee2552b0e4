/** Where a group belongs. It follows from the names alone, so all nodes that know the same nodes agree. */
import { hash } from 'node:crypto';
import type { GroupRecord, NodeRecord } from './records.js';

type Host = Pick<NodeRecord, 'name' | 'zone'>;

/**
 * The first should lead, and the first few have the members. Each group draws its own order of the nodes, so the load
 * is spread, and a node that comes or goes moves only its share. Then no zone has a second before each has had a first.
 */
export function ranked<Node extends Host>(
  { name, shunned = [] }: Pick<GroupRecord, 'name' | 'shunned'>,
  nodes: readonly Node[],
): Node[] {
  const drawn = nodes
    .map((node) => ({
      node,
      shun: shunned.indexOf(node.name),
      lot: hash('sha1', `${name}/${node.name}`),
      round: 0,
    }))
    .sort((a, b) => a.shun - b.shun || (a.lot < b.lot ? -1 : 1));
  const taken = new Map<string, number>();
  for (const each of drawn) {
    const { zone } = each.node;
    if (zone !== null) taken.set(zone, (each.round = taken.get(zone) ?? 0) + 1);
  }
  return drawn.sort((a, b) => a.shun - b.shun || a.round - b.round).map(({ node }) => node);
}
