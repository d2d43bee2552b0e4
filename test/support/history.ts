import { checkLinearizable } from '../../src/testing.js';
import type { Entry } from '../services/tape.js';

/** What one call did to one group of test/services/tape.ts. A call of `addBoth` makes two. */
export interface Call {
  client: string;
  group: string;
  /** A read has none. */
  id?: string;
  outcome: 'ok' | 'not-executed' | 'unknown';
  /** The entry that it added, or for a read the last one. */
  output?: Entry | null;
  problem?: string;
  call: number;
  return: number;
}

/** The state is the number of entries. */
const MODEL = {
  init: () => 0,
  partition: ({ group }) => group,
  step: (count: number, { isRead }, index: number | undefined): [boolean, number] =>
    isRead ? [index === count - 1, count] : [index === undefined || index === count, count + 1],
};

/** `entries` are each group's in the end. They only hint at the order. */
export function linearize(calls: Call[], entries: Record<string, Entry[]>) {
  const indexes = new Map<string, number>();
  for (const [group, own] of Object.entries(entries))
    for (const { id, index } of own) indexes.set(`${group} ${id}`, index);
  const counted = calls.filter(({ id, outcome }) => outcome === 'ok' || (outcome === 'unknown' && id));
  const history = counted.map(({ client, group, id, outcome, output, call, return: end }) => ({
    ...{ client, input: { group, isRead: id === undefined }, call },
    ...(outcome === 'ok'
      ? { output: output?.index ?? -1, return: end }
      : { output: undefined, return: Infinity }),
  }));
  const ranks = counted.map(({ group, id, output }) =>
    id === undefined ? (output?.index ?? -1) + 0.5 : (indexes.get(`${group} ${id}`) ?? Number.MAX_VALUE),
  );
  const hint = [...counted.keys()].sort((a, b) => ranks[a] - ranks[b] || counted[a].call - counted[b].call);
  return checkLinearizable(MODEL, history, { hint, timeoutMs: 60_000 });
}

/** Where what the callers were told differs from what the groups hold in the end. */
export function discrepancies(calls: Call[], entries: Record<string, Entry[]>): string[] {
  const found: string[] = [];
  const isSame = (a?: Entry | null, b?: Entry) => JSON.stringify(a) === JSON.stringify(b);
  for (const [group, own] of Object.entries(entries)) {
    const byId = new Map<string, Entry>();
    for (const entry of own) {
      if (byId.has(entry.id)) found.push(`${group}: ${entry.id} ran twice`);
      byId.set(entry.id, entry);
    }
    for (const { id, outcome, output } of calls.filter((call) => call.group === group)) {
      if (id === undefined) {
        if (output && !isSame(output, own[output.index]))
          found.push(`${group}: ${output.id} was read, and is lost`);
        continue;
      }
      if (outcome === 'ok' && !isSame(output, byId.get(id)))
        found.push(`${group}: the reply to ${id} is lost`);
      if (outcome === 'not-executed' && byId.has(id)) found.push(`${group}: ${id} was refused, and ran`);
      byId.delete(id);
    }
    for (const id of byId.keys()) found.push(`${group}: nobody sent ${id}`);
  }
  return found;
}
