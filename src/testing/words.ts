/** Calls and replies in words, for messages and the timeline. */
import { inspect } from 'node:util';
import { ABORT, effectCallOf, EFFECTS } from '../base/effects.js';
import { failureOf, isFailure, type Reply } from '../base/reply.js';
import { decodeValue } from '../base/value.js';
import type { Entry } from '../logging/entries.js';
import type { CallInput, CallRecord } from './scenario.js';

const MAX_LENGTH = 200;

function short(text: string): string {
  return text.length > MAX_LENGTH ? `${text.slice(0, MAX_LENGTH)}…` : text;
}

export function describeValue(value: unknown): string {
  return short(inspect(value, { breakLength: Infinity, compact: true, depth: 4 }));
}

export function describeCall({ group, method, args }: CallInput): string {
  return `${group}.${method}(${short(args.map(describeValue).join(', '))})`;
}

export function describeEntry(group: string, entry: Entry | undefined): string {
  if (entry?.kind !== 'call') return `an entry of kind ${entry?.kind ?? 'unknown'}`;
  if (group === EFFECTS) {
    if (entry.method === ABORT) return 'the abort of an effect';
    const args = decodeValue(effectCallOf(entry.args)[3]) as unknown[];
    return `the effect ${entry.method}(${short(args.map(describeValue).join(', '))})`;
  }
  return describeCall({ group, method: entry.method, args: decodeValue(entry.args) as unknown[] });
}

export function describeReply(reply: Reply): string {
  return isFailure(reply)
    ? `the error ${describeValue(failureOf(reply).message)}`
    : describeValue(decodeValue(reply.slice(1)));
}

export function describeOutcome({ outcome, result, error }: CallRecord): string {
  if (outcome === 'ok') return describeValue(result);
  if (error === undefined) return 'no reply yet';
  return outcome === 'failed' ? `threw ${describeValue(error.message)}` : `${error.code} (${outcome})`;
}
