/** A call carries the threads that wait for it, so that one which comes back can be told from a stranger. */
import type { ReadonlyNumberMap } from '../base/number-map.js';
import type { Request } from './decisions.js';
import type { Thread } from './model.js';

const NONE: readonly Thread[] = [];

export function tokenOf(group: string, thread: Thread): string {
  return `${group}#${thread.id}`;
}

/** The ancestry of a call that this thread makes. */
export function ancestryFrom(group: string, thread: Thread): string[] {
  return [...(thread.request?.caller?.ancestry ?? []), tokenOf(group, thread)];
}

export function descendsFrom(group: string, thread: Thread, { caller }: Request): boolean {
  return caller?.ancestry.includes(tokenOf(group, thread)) ?? false;
}

export function ancestorsIn(
  group: string,
  live: ReadonlyNumberMap<Thread>,
  { caller }: Request,
): readonly Thread[] {
  if (caller === undefined) return NONE;
  const prefix = `${group}#`;
  return caller.ancestry.flatMap((token) =>
    token.startsWith(prefix) ? (live.get(Number(token.slice(prefix.length))) ?? []) : [],
  );
}
