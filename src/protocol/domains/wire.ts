/**
 * How a call or a probe from a group of another domain travels: as the arguments of one reserved method. All of it
 * enters a log, and so does the reply, so each side checks what it gets.
 */
import { CallError } from '../../base/errors.js';
import { checkedArguments } from '../../base/foreign.js';
import { GROUP_NAME } from '../../base/group-name.js';
import type { GroupIdentity } from '../../base/identity.js';
import { MAX_ARGUMENTS_LENGTH, MAX_CALLED_NAME_LENGTH, MAX_RESULT_LENGTH } from '../../base/limits.js';
import { explainFailure, isFailure, type Reply } from '../../base/reply.js';
import type { Trace } from '../../base/tracing.js';
import { checkedReply } from '../check.js';
import { DELIVER } from '../protocol.js';

/** What a parcel may take beyond its call's arguments. With it, the longest call still fits in a binary frame. */
const MAX_HEAD_LENGTH = 250 * 1024;
const MAX_ACKNOWLEDGED = 32_768;
/** The depth of calls, or the hops of a probe and its sender. */
const MAX_THREADS = 257;
const MAX_STORY_LENGTH = 64 * 1024;
/** An encoded value, and the message that may go with it, escaped as JSON. */
const MAX_REPLY_LENGTH = 2 * MAX_RESULT_LENGTH + 1024 * 1024;

const DOMAIN = String.raw`[A-Za-z\d][\w.-]{0,62}`;
const GROUP = `(?=[^/@]{1,100}[/@])${GROUP_NAME}`;
const GROUP_ID = String.raw`${GROUP}/~?[\da-f]{1,64}`;
const DOMAIN_NAME = new RegExp(`^${DOMAIN}$`, 'u');
const FOREIGN_NAME = new RegExp(`^(${GROUP})@(${DOMAIN})$`, 'u');
/** No local group's id has this suffix, so no caller from outside can pass for one. */
const FOREIGN_ID = new RegExp(`^${GROUP_ID}@${DOMAIN}$`, 'u');
const THREAD = new RegExp(String.raw`^${GROUP_ID}#-?\d{1,16}$`, 'u');

export const DOMAIN_RULE =
  'A domain\'s name is up to 63 of A-Z, a-z and 0-9, and after the first also "_", "." and "-".';

/** The two entries of a log that come from other groups. */
export type Parcel = CallParcel | ProbeParcel;

export interface CallParcel {
  readonly kind: 'call';
  readonly method: string;
  readonly args: string;
  readonly identity: GroupIdentity;
  /** It travels as metadata. */
  readonly trace?: Trace | undefined;
}

export interface ProbeParcel {
  readonly kind: 'probe';
  readonly group: string;
  readonly call: number;
  readonly threads: readonly string[];
  readonly story: string;
}

/**
 * The result of the reserved method, and who gave it. Only the group's reply holds for every attempt at the call: any
 * other, like a failure of the method itself, says nothing of the earlier ones.
 */
export type Receipt = readonly [by: 'group' | 'interceptor', reply: Reply];

export function isDomainName(name: string): boolean {
  return DOMAIN_NAME.test(name);
}

/** The parts of a name like `bank@east`. */
export function foreignNameOf(name: string): { readonly group: string; readonly domain: string } | undefined {
  const [, group, domain] = FOREIGN_NAME.exec(name) ?? [];
  return group === undefined || domain === undefined ? undefined : { group, domain };
}

/** `domain` is the sender's name for the receiver. Each name has calls in an order of its own, and so needs its own id. */
export function encodeParcel(parcel: Parcel, domain: string): string {
  if (parcel.kind === 'probe') {
    const { group, call, threads, story } = parcel;
    return JSON.stringify(['probe', `${group}@${domain}`, call, threads, story.slice(0, MAX_STORY_LENGTH)]);
  }
  const { method, args, identity } = parcel;
  const { group, call, after, acknowledged, ancestry } = identity;
  const isRich = args.startsWith('~');
  const head = ['call', `${group}@${domain}`, call, ancestry, after, acknowledged, method, isRich];
  // As a string, the arguments could double in length.
  return `${JSON.stringify(head).slice(0, -1)},${args.slice(Number(isRich))}]`;
}

function insist(isMet: boolean, what: string): asserts isMet {
  if (!isMet) throw new CallError('bad-request', `${DELIVER} takes ${what}.`);
}

function isBetween(value: unknown, least: number, most: number): value is number {
  return Number.isInteger(value) && !Object.is(value, -0) && Number(value) >= least && Number(value) <= most;
}

function isListOf<Item>(
  value: unknown,
  most: number,
  isItem: (item: unknown) => item is Item,
): value is Item[] {
  return Array.isArray(value) && value.length <= most && value.every(isItem);
}

/** The log would not keep half a surrogate pair as it is. */
function isText(value: unknown, most: number): value is string {
  return typeof value === 'string' && value.length <= most && value.isWellFormed();
}

const isNumber = (value: unknown): value is number => isBetween(value, 1, Number.MAX_SAFE_INTEGER);
const isThread = (value: unknown): value is string => typeof value === 'string' && THREAD.test(value);

function parsed(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

function argumentsIn(value: unknown, isRich: boolean): string {
  try {
    return (isRich ? '~' : '') + JSON.stringify(value);
  } catch {
    throw new CallError('bad-request', "The call's arguments are nested too deep.");
  }
}

/** Throws a `CallError`, for the same text at any node. */
export function decodeParcel(text: string): Parcel {
  if (text.length > MAX_ARGUMENTS_LENGTH + MAX_HEAD_LENGTH)
    throw new CallError(
      'too-large',
      `The call takes more than ${MAX_ARGUMENTS_LENGTH + MAX_HEAD_LENGTH} characters.`,
    );
  const fields = parsed(text);
  insist(Array.isArray(fields), 'a JSON array');
  const [kind, group, call, threads, ...rest] = fields as unknown[];
  insist(
    (kind === 'call' && rest.length === 5) || (kind === 'probe' && rest.length === 1),
    'a call or a probe',
  );
  insist(typeof group === 'string' && FOREIGN_ID.test(group), "the caller's id, like shop/3fa9@east");
  insist(isNumber(call), "the call's number, from 1 on");
  insist(isListOf(threads, MAX_THREADS, isThread), `up to ${MAX_THREADS} threads, like shop/3fa9#7`);
  if (kind === 'probe') {
    const [story] = rest;
    insist(threads.length > 0, "a probe's sender");
    insist(typeof story === 'string' && story.length <= MAX_STORY_LENGTH, "a probe's story");
    return { kind, group, call, threads, story: story.toWellFormed() };
  }
  const [after, acknowledged, method, isRich, args] = rest;
  insist(isBetween(after, 0, call - 1), 'the number of an earlier call, or 0');
  insist(isListOf(acknowledged, MAX_ACKNOWLEDGED, isNumber), 'the numbers of the calls that were answered');
  insist(
    isText(method, MAX_CALLED_NAME_LENGTH) && !method.startsWith(':'),
    `the name of a method that is not reserved, of up to ${MAX_CALLED_NAME_LENGTH} characters`,
  );
  insist(typeof isRich === 'boolean', 'whether the arguments have tags');
  return {
    ...{ kind, method, args: checkedArguments(argumentsIn(args, isRich)) },
    identity: { kind: 'group', group, call, after, acknowledged, ancestry: threads },
  };
}

export function encodeReceipt(receipt: Receipt): Reply {
  return `=${JSON.stringify(receipt)}`;
}

/** A replica prints the failure of a one-way call outside the realm, where nothing may throw. */
function isExplicable(reply: Reply): boolean {
  try {
    if (isFailure(reply)) explainFailure(reply);
    return true;
  } catch {
    return false;
  }
}

/** Undefined if this result is none. */
export function decodeReceipt(result: Reply): Receipt | undefined {
  const fields = parsed(result.slice(1));
  const [by, reply] = Array.isArray(fields) ? (fields as unknown[]) : [];
  if ((by !== 'group' && by !== 'interceptor') || !isText(reply, MAX_REPLY_LENGTH)) return undefined;
  const checked = checkedReply(reply, '');
  return checked === reply && isExplicable(checked) && (by === 'group' || isFailure(checked))
    ? [by, checked]
    : undefined;
}
