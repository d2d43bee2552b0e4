/** Sorts items into the chart's lanes. */
import type { Shown } from './excerpt.js';
import { type Lane, nameOf, shortName } from './items.js';

export interface Track {
  readonly of: Lane['of'];
  readonly name: string;
  readonly items: readonly Shown[];
}

/** Puts each into the first row that is free by then. They must come in order of their starts. */
export function pack<Each>(
  all: Iterable<Each>,
  extentOf: (each: Each) => readonly [number, number],
): Each[][] {
  const rows: { end: number; readonly held: Each[] }[] = [];
  for (const each of all) {
    const [start, end] = extentOf(each);
    let row = rows.find((other) => other.end <= start);
    if (row === undefined) rows.push((row = { end, held: [] }));
    row.end = end;
    row.held.push(each);
  }
  return rows.map(({ held }) => held);
}

function gather<Key>(items: readonly Shown[], keyOf: (lane: Lane) => Key | undefined): Map<Key, Shown[]> {
  const gathered = new Map<Key, Shown[]>();
  for (const item of items) {
    const key = keyOf(item.lane);
    if (key !== undefined && !gathered.get(key)?.push(item)) gathered.set(key, [item]);
  }
  return gathered;
}

function tracksOfGroup(group: string, items: readonly Shown[]): Track[] {
  const members = gather(items, (lane) => (lane.of === 'member' ? lane.member : undefined));
  const rows = pack(members, ([, own]) => [
    Math.min(...own.map(({ at }) => at)),
    Math.max(...own.map(({ at, until = at }) => until)),
  ]);
  return [
    {
      of: 'group',
      name: nameOf({ of: 'group', group }),
      items: items.filter(({ lane }) => lane.of === 'group'),
    },
    ...rows.map((row): Track => ({
      of: 'member',
      name: row.map(([member]) => shortName(member)).join(', '),
      items: row.flatMap(([, own]) => own),
    })),
  ];
}

/** From top to bottom. Members that never run at once share one. */
export function tracksOf(items: readonly Shown[]): Track[] {
  const single = (of: 'checks' | 'faults' | 'node'): Track => ({
    of,
    name: of,
    items: items.filter(({ lane }) => lane.of === of),
  });
  const clients = [...gather(items, (lane) => (lane.of === 'client' ? lane.client : undefined))]
    .sort(([a], [b]) => a - b)
    .map(([client, own]): Track => ({ of: 'client', name: nameOf({ of: 'client', client }), items: own }));
  const groups = [...gather(items, (lane) => ('group' in lane ? lane.group : undefined))]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .flatMap(([group, own]) => tracksOfGroup(group, own));
  const hosts = [...gather(items, (lane) => (lane.of === 'host' ? lane.host : undefined))]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([name, own]): Track => ({ of: 'node', name, items: own }));
  return [single('checks'), single('faults'), ...clients, single('node'), ...hosts, ...groups];
}
