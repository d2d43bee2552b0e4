/** Nothing that a protocol hands over is taken on trust: neither a call at a node, nor a reply at a client. */
import { CallError, type CallErrorCode, isCallErrorCode } from '../base/errors.js';
import { checkedArguments } from '../base/foreign.js';
import { faultInKey, type Identity, REPLIES, type Wishes } from '../base/identity.js';
import { failure, type Reply } from '../base/reply.js';
import { listOf, quote } from '../base/text.js';
import type { Call } from './backend.js';
import { checkedMetadata } from './metadata.js';
import { DELIVER } from './protocol.js';

const MAX_NAME_LENGTH = 1024;
/** HTTP's header has room for 15 digits. */
const MAX_SEQUENCE = 1e15 - 1;
const NONE: Identity = { kind: 'none' };

type Fields = Partial<Record<string, unknown>>;

export const bad = (message: string): CallError => new CallError('bad-request', message);

function fieldsOf(value: unknown, what: string): Fields {
  if (typeof value === 'object' && value !== null) return value;
  throw bad(`${what} must be an object.`);
}

function nameOf(value: unknown, what: string): string {
  if (typeof value === 'string' && value.length <= MAX_NAME_LENGTH) return value;
  throw bad(`A call's ${what} must be a string of at most ${MAX_NAME_LENGTH} characters.`);
}

export function isSessionId(value: unknown): value is string {
  return typeof value === 'string' && /^[\da-z]{1,64}$/.test(value);
}

function isSequence(value: unknown): value is number {
  return Number.isInteger(value) && (value as number) >= 0 && (value as number) <= MAX_SEQUENCE;
}

/** Only these three kinds. The log has a fourth, for calls between groups, which nobody outside may claim. */
function identityOf(given: unknown): Identity {
  const { kind, key, session, sequence, floor } = fieldsOf(given, "A call's identity");
  if (kind === 'session') {
    // Adding 0 turns -0 into 0.
    if (isSessionId(session) && isSequence(sequence) && isSequence(floor) && floor <= sequence)
      return { kind, session, sequence: sequence + 0, floor: floor + 0 };
    throw bad("A session's call has the session's id, a sequence number, and a floor that is no higher.");
  }
  if (kind === 'none') return NONE;
  if (kind !== 'key') throw bad("The kind of a call's identity must be none, key or session.");
  const fault = faultInKey(key);
  if (fault !== undefined) throw bad(fault);
  return { kind, key: key as string };
}

function wishesOf(given: unknown): Wishes | undefined {
  if (given === undefined || given === null) return undefined;
  const fields = fieldsOf(given, "A call's wishes");
  const [wanted, stale] = [fields.replies ?? 'first', fields.stale ?? false];
  const replies = REPLIES.find((each) => each === wanted);
  if (replies === undefined) throw bad(`replies must be one of ${listOf(REPLIES)}.`);
  if (typeof stale !== 'boolean') throw bad('stale must be true or false.');
  return { replies, stale };
}

/** A copy that holds only what a call may. Throws a `CallError`. */
export function checkedCall(given: unknown): Call {
  const { group, method, args, identity, wishes, metadata, dataId } = fieldsOf(given, 'A call');
  if (typeof args !== 'string') throw bad(`A call's args must be text, such as '["ann",500]'.`);
  return {
    group: nameOf(group, 'group'),
    method: nameOf(method, 'method'),
    identity: identityOf(identity),
    wishes: wishesOf(wishes),
    metadata: checkedMetadata(metadata),
    dataId: dataId === undefined || dataId === null ? undefined : nameOf(dataId, 'dataId'),
    args: method === DELIVER ? args : checkedArguments(args),
  };
}

function codeIn(text: string): CallErrorCode | undefined {
  try {
    const { code, message, thrown = '' } = JSON.parse(text) as Fields;
    return isCallErrorCode(code) && typeof message === 'string' && typeof thrown === 'string'
      ? code
      : undefined;
  } catch {
    return undefined;
  }
}

/** The reply if it has the form of one, and otherwise a failure that leaves the outcome open. */
export function checkedReply(given: unknown, from: string): Reply {
  if (typeof given !== 'string') return failure('interrupted', `${from} gave a reply that is not text.`);
  if (given.startsWith('=') || (given.startsWith('!') && codeIn(given.slice(1)))) return given as Reply;
  return failure('interrupted', `${from} gave something that is no reply: ${quote(given)}.`);
}

/** Whether a checked reply may be due to the way that the call took, so that another way is worth a try. */
export function isSetback(reply: Reply): boolean {
  const code = reply.startsWith('!') ? codeIn(reply.slice(1)) : undefined;
  return code === 'unavailable' || code === 'interrupted';
}
