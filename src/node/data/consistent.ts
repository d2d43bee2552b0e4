/**
 * Moves cuts back until they fit together. A callee may keep a call only if its caller keeps having made it, or the
 * caller would use that call's number for another and get the old reply. A caller may keep a reply only if its callee keeps
 * having given it, or the call would be lost. Any call in between is still in the caller's outbox, and is sent again.
 */
import { LockstepError } from '../../base/errors.js';
import { groupNameOf, isPassing } from '../../base/identity.js';
import { Threads } from '../../platform/threads.js';
import { type Cut, isShort } from './copy.js';
import { Dealings } from './dealings.js';
import { rangeHolding } from './examine.js';

export interface Wish extends Cut {
  /** It may not be moved. */
  readonly isFixed: boolean;
}

export interface Fitted extends Cut {
  /** Why it lies earlier than was wished. */
  readonly reason: string | undefined;
}

interface Party {
  readonly wish: Wish;
  readonly dealings: Dealings;
  position: number;
  reason?: string;
}

/** If `party` keeps position `at`, then `other` must keep position `needs`. */
interface Tie {
  readonly party: Party;
  readonly at: number;
  readonly kind: 'call' | 'reply';
  readonly other: Party;
  readonly needs: number;
}

const mayLackCalls = ({ dealings: { group, range } }: Party): boolean => isShort(group, range);

/** Then it has forgotten nothing, though its log may not show all: a switch to `stateless` answers calls outside it. */
function isKeptWhole(party: Party): boolean {
  return !mayLackCalls(party) && party.position === party.wish.group.end;
}

/** The ids under which the callee has had calls from the caller's upgrades, failed ones too, or its stateless members. */
function passingIds({ wish }: Party, { dealings }: Party): string[] {
  return [...dealings.taken.keys()].filter((id) => isPassing(id) && groupNameOf(id) === wish.group.name);
}

function* tiesOf(caller: Party, callee: Party): Generator<Tie> {
  const [from, to] = [caller.dealings, callee.dealings];
  const reply = (at: number, needs: number): Tie => ({
    party: caller,
    at,
    kind: 'reply',
    other: callee,
    needs,
  });
  const taken = to.taken.get(from.id ?? '');
  for (const [call, { at, answeredAt }] of taken ?? []) {
    yield { party: callee, at, kind: 'call', other: caller, needs: from.madeAt(call) };
    yield reply(from.heardAt(call), answeredAt);
  }
  // An upgrade's calls are in no outbox, so the next attempt would make them anew.
  for (const [id, upgrade] of from.upgrades) {
    for (const [call, { at, answeredAt }] of to.taken.get(id) ?? []) {
      yield { party: callee, at, kind: 'call', other: caller, needs: upgrade.at };
      if (upgrade.calls.has(call)) yield reply(upgrade.at, answeredAt);
    }
    // It may have been given the replies of an earlier attempt, and does not say which.
    for (const earlier of upgrade.calls.size > 0 ? passingIds(caller, callee) : []) {
      for (const { at, time } of earlier === id ? [] : (to.taken.get(earlier)?.values() ?? []))
        if (time <= upgrade.time) yield reply(upgrade.at, at);
    }
  }
  // A callee that is left out loses the calls behind its checkpoint too. Only a given position can lie after those.
  const isLeftOut = callee.wish.position === 0 && caller.wish.isFixed;
  if (!mayLackCalls(callee) && !isLeftOut) return;
  const highest = isLeftOut ? 0 : (to.highest.get(from.id ?? '') ?? 0);
  for (const [call, made] of from.made)
    if (made.callee === to.group.name && call > highest && !taken?.has(call))
      yield reply(from.heardAt(call), Infinity);
}

function mayHaveCalled(caller: Party, callee: Party): boolean {
  const { id = '', upgrades } = caller.dealings;
  return (
    mayLackCalls(callee) ||
    callee.dealings.taken.has(id) ||
    (upgrades.size > 0 && passingIds(caller, callee).length > 0)
  );
}

/** Gives up the entries from `at` on, since it `holds` what can't be kept. */
function moveBack(party: Party, at: number, holds: string, other?: Party): void {
  const [{ name }, { start }] = [party.wish.group, party.dealings.range];
  const reason = `${at === start ? `its checkpoint at ${at}` : `position ${at}`} holds ${holds}`;
  const refuse = (why: string): never => {
    throw new LockstepError('data-missing', `The groups can't be cut there. In ${name}, ${reason}. ${why}`);
  };
  if (at === start) refuse(`No earlier state of ${name} is kept: choose a later cut, or an older backup.`);
  if (party.wish.isFixed) {
    refuse(
      other?.wish.isFixed
        ? 'Give a position for one group only, and the others are cut to fit.'
        : `Try --to ${name}=${at - 1}.`,
    );
  }
  [party.position, party.reason] = [at - 1, reason];
}

/** The latest cuts that fit together, none later than it was wished. It may replay the groups that have called each other. */
export async function fitCuts(wishes: readonly Wish[], show: (progress: string) => void): Promise<Fitted[]> {
  const parties: Party[] = [];
  for (const wish of wishes) {
    const range = rangeHolding(wish.group, wish.position) ?? wish.group.ranges[0];
    if (range)
      parties.push({ wish, dealings: await Dealings.read(wish.group, range), position: wish.position });
  }
  const pairs = parties.flatMap((caller) =>
    parties
      .filter((callee) => callee !== caller && mayHaveCalled(caller, callee))
      .map((callee) => [caller, callee] as const),
  );
  const workers = new Threads(false);
  try {
    for (const party of new Set(pairs.flat())) {
      show(`Replaying ${party.wish.group.name}, to find its calls to other groups`);
      const poison = party.position > 0 ? await party.dealings.trace(party.position, workers) : undefined;
      if (poison !== undefined) moveBack(party, poison, 'a poison call that this folder has no skip for');
    }
  } finally {
    await workers.close();
  }
  // The earliest first, so that each move goes as far as it has to.
  const ties = pairs
    .flatMap(([caller, callee]) =>
      [...tiesOf(caller, callee)].filter(({ party, at }) => at <= party.position),
    )
    .sort((a, b) => a.at - b.at);
  for (let isSettled = false; !isSettled;) {
    isSettled = true;
    for (const { party, at, kind, other, needs } of ties) {
      if (at > party.position || needs <= other.position || isKeptWhole(other)) continue;
      const lack = `had not ${kind === 'call' ? 'made' : 'given'} by its position ${other.position}`;
      moveBack(party, at, `a ${kind} that ${other.wish.group.name} ${lack}`, other);
      isSettled = false;
    }
  }
  return parties.map(({ wish, position, reason }) => ({ group: wish.group, position, reason }));
}
