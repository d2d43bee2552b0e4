/**
 * Some of what a merge decides can't be laid over the new bootstrap's object: a frozen property, or a closure's
 * constant. Such an object is made anew, and then so is each one that holds it in such a place.
 */
import { CONFIGURABLE, isSameList, Kind, WRITABLE } from '../state/format.js';
import type { Link, NodeRecord, Property } from '../state/records.js';
import type { Context } from './context.js';
import { append, idOf, isLink, NONE } from './graph.js';

function isFixed({ flags }: Property): boolean {
  return !(flags & (WRITABLE | CONFIGURABLE));
}

function fits(fresh: NodeRecord, wanted: NodeRecord): boolean {
  const isRevoked = fresh.kind === Kind.Proxy && wanted.made.length === 1;
  if (!isRevoked && !isSameList(fresh.made, wanted.made)) return false;
  const [from, to] = [fresh.shape, wanted.shape];
  if (from === undefined || to === undefined) return true;
  if (!from.extensible) {
    const keys = ({ properties }: typeof from): unknown[] => properties.map(({ key }) => key);
    const left = new Set(keys(to));
    if (
      to.extensible ||
      from.prototype !== to.prototype ||
      (wanted.items.length > fresh.items.length && fresh.kind === Kind.Array)
    )
      return false;
    if (
      !isSameList(
        keys(from).filter((key) => left.has(key)),
        keys(to),
      )
    )
      return false;
  }
  const stuck = from.properties.filter(({ flags }) => !(flags & CONFIGURABLE));
  const properties = new Map(stuck.length > 0 ? to.properties.map((each) => [each.key, each]) : NONE);
  return stuck.every((property) => {
    const other = properties.get(property.key);
    if (other === undefined || (other.flags | WRITABLE) !== (property.flags | WRITABLE)) return false;
    return (
      !isFixed(property) ||
      (isFixed(other) && Object.is(property.value, other.value) && property.setter === other.setter)
    );
  });
}

/** Returns whether any node is to be made anew. */
export function remake(context: Context, merged: ReadonlySet<Link>): boolean {
  const { next, nodes, matching, report } = context;
  const queue = new Set(
    [...merged].filter((node) => !fits(next.get(node) as NodeRecord, nodes[idOf(node)] as NodeRecord)),
  );
  if (queue.size === 0) return false;
  const olds = new Map([...matching.pairs].map(([old, node]) => [node, old]));
  const holders = new Map<unknown, Link[]>();
  for (const [node, { made, shape }] of next.all()) {
    const fixed = (shape?.properties ?? NONE).filter(isFixed).flatMap(({ value, setter }) => [value, setter]);
    for (const value of [...made, ...fixed, shape?.extensible === false ? shape.prototype : undefined])
      if (isLink(value)) append(holders, value, node);
  }

  const causes = new Map<Link, Link>();
  for (const node of queue) {
    const record = nodes[idOf(node)] as NodeRecord;
    const site = next.siteOf(node);
    const cause = causes.get(node) ?? node;
    const isStuck =
      [Kind.Class, Kind.Opaque, Kind.Cell].includes(record.kind) || site?.bound !== undefined || site?.opaque;
    if (isStuck || node === next.roots.get('this')) {
      const where = site
        ? `a constant of the ${site.form === 'class' ? 'class' : 'function'} at ${site.at}`
        : 'a frozen object';
      const advice =
        'Have the new code keep it in a field, a module variable or a variable that is assigned after its declaration.';
      report.refuse(
        olds.get(cause),
        `the holder of a value from the old start-up that would have to go in ${where}`,
        advice,
      );
    }
    nodes[idOf(node)] = { ...record, origin: 0 };
    for (const holder of holders.get(node) ?? NONE) {
      if (!causes.has(holder)) causes.set(holder, cause);
      queue.add(holder);
    }
  }
  return true;
}
