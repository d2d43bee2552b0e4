/**
 * An update holds every pending timer, but not the rest of the state, which may hold a timer's handle or arguments
 * too. So those of a timer that is pending already are filled in place.
 */
import { isObject, Kind } from './format.js';
import { Inspector, type World } from './parts.js';
import { Link, type NodeRecord, type Records } from './records.js';

const FILLABLE = new Set([Kind.Object, Kind.Array, Kind.Map, Kind.Set, Kind.Date]);

/** The objects of this realm that nodes of the update stand for. */
export function liveTimers(
  world: World,
  { nodes, roots }: Records,
  timers: ReadonlyMap<number, object>,
): Map<number, object> {
  const inspector = new Inspector(world);
  const live = new Map<number, object>();
  const recordOf = (link: unknown): NodeRecord | undefined => nodes[Link.idOf(link) ?? -1];
  const keep = (link: unknown, object: unknown): void => {
    const [id, record] = [Link.idOf(link), recordOf(link)];
    if (id === undefined || record === undefined || !isObject(object)) return;
    // The sender may hold an object of the bootstrap where `setState` gave this realm a copy.
    if (record.kind === Kind.Reference) live.set(id, object);
    if (record.origin !== 0 || !FILLABLE.has(record.kind)) return;
    if (inspector.partsOf(object).kind === record.kind && Object.isExtensible(object)) live.set(id, object);
  };

  const entries = recordOf(roots.get('timers'))?.items ?? [];
  for (let index = 0; index < entries.length; index += 2) {
    const link = entries[index + 1];
    const handle = Map.prototype.get.call(timers, entries[index]) as { _args: unknown[] } | undefined;
    if (handle === undefined) continue;
    keep(link, handle);
    const args = recordOf(link)?.shape?.properties.find(({ key }) => key === '_args')?.value;
    recordOf(args)?.items.forEach((arg, place) => keep(arg, handle._args[place]));
  }
  return live;
}
