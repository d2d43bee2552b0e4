/** Calls, replies and entries as a user sees them: as values for an expression, and as pictures for a report. */
import { ABORT, effectCallOf, EFFECTS } from '../../base/effects.js';
import { failureOf, isFailure, type Reply } from '../../base/reply.js';
import { decodeValue } from '../../base/value.js';
import type { Entry } from '../../logging/entries.js';
import { type Limits, Picture } from './picture.js';
import type { Act, Answer, Call, Moment } from './player.js';

/** How many of one position's calls, replies or lines a report lists, unless it is to be whole. */
const MAX_LISTED = 20;

export type Outcome<Value = Picture> =
  | { readonly result: Value }
  | { readonly error: { readonly code: string; readonly message: string; readonly thrown?: Value } };

export interface CallReport {
  readonly position?: number;
  readonly method: string;
  readonly args: readonly Picture[];
}

export type ActReport =
  | ({ readonly kind: 'call' | 'one-way'; readonly group: string } & CallReport)
  | ({ readonly kind: 'effect' } & CallReport)
  | { readonly kind: 'event'; readonly topic: string; readonly data: Picture };

export interface MomentReport {
  readonly position: number;
  readonly time: string;
  readonly entry: ({ readonly kind: string } & Partial<CallReport>) | null;
  /** Null stands for work that belongs to no call. */
  readonly ran: readonly (CallReport | null)[];
  readonly replies: readonly (CallReport & Outcome)[];
  readonly sent: readonly ActReport[];
  readonly printed: Moment['printed'];
  /** How many more of these there were. */
  readonly omitted: number;
}

/** The log takes a call's arguments as they came, so they may be no value at all. */
function valueOf(text: string): unknown {
  try {
    return decodeValue(text);
  } catch {
    return text;
  }
}

function argumentsOf(text: string): unknown[] {
  const args = valueOf(text);
  return Array.isArray(args) ? args : [args];
}

function shownOutcome<Value>(reply: Reply, show: (value: unknown) => Value): Outcome<Value> {
  if (!isFailure(reply)) return { result: show(valueOf(reply.slice(1))) };
  const { code, message, thrown } = failureOf(reply);
  return { error: { code, message, ...(thrown !== undefined && { thrown: show(valueOf(thrown)) }) } };
}

export const outcomeValue = (reply: Reply): Outcome<unknown> => shownOutcome(reply, (value) => value);

export function answerValue({ call: { position, method, args }, reply }: Answer): object {
  return { position, method, args: argumentsOf(args), ...outcomeValue(reply) };
}

/** It leaves out the seed, which is secret. */
export function entryValue(entry: Entry): object {
  if (entry.kind === 'reply') return { kind: entry.kind, ...outcomeValue(entry.reply) };
  if (entry.kind === 'genesis' || entry.kind === 'upgrade') return { kind: entry.kind, code: entry.code };
  if (entry.kind !== 'call') return { ...entry };
  const { kind, method, args, identity } = entry;
  return { kind, method, args: argumentsOf(args), ...(identity.kind === 'key' && { key: identity.key }) };
}

export function listed<Item>(items: readonly Item[], limits: Limits): Item[] {
  return items.slice(0, limits.values === Infinity ? Infinity : MAX_LISTED);
}

export function callReport({ position, method, args }: Call, limits: Limits): CallReport {
  return { position, method, args: listed(argumentsOf(args), limits).map((arg) => Picture.of(arg, limits)) };
}

export function outcomeReport(reply: Reply, limits: Limits): Outcome {
  return shownOutcome(reply, (value) => Picture.of(value, limits));
}

export function actReport(act: Act, limits: Limits): ActReport {
  if (act.kind === 'event')
    return { kind: 'event', topic: act.topic, data: Picture.of(valueOf(act.data), limits) };
  const { group, method, oneWay } = act;
  if (group !== EFFECTS) return { kind: oneWay ? 'one-way' : 'call', group, ...callReport(act, limits) };
  const args = method === ABORT ? act.args : effectCallOf(act.args)[3];
  return { kind: 'effect', ...callReport({ method, args }, limits) };
}

export function momentReport(moment: Moment, limits: Limits): MomentReport {
  const { position, time, entry, ran, answers, acts, printed } = moment;
  const lists = [ran, answers, acts, printed] as readonly unknown[][];
  return {
    position,
    time: new Date(time).toISOString(),
    entry: entry ? { kind: entry.kind, ...(entry.kind === 'call' && callReport(entry, limits)) } : null,
    ran: listed(ran, limits).map((call) => (call ? callReport(call, limits) : null)),
    replies: listed(answers, limits).map(({ call, reply }) => ({
      ...callReport(call, limits),
      ...outcomeReport(reply, limits),
    })),
    sent: listed(acts, limits).map((act) => actReport(act, limits)),
    printed: listed(printed, limits),
    omitted: lists.reduce((sum, list) => sum + list.length - listed(list, limits).length, 0),
  };
}
