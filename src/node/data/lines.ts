/** An entry of a log as a person reads it, and as JSON. Neither shows a group's secret seed. */
import { inspect } from 'node:util';
import { groupNameOf, type GroupIdentity, type Identity } from '../../base/identity.js';
import { failureOf, isFailure, type Reply } from '../../base/reply.js';
import { decodeValue, encodeValue, isPlainJson } from '../../base/value.js';
import type { Entry, TimedEntry } from '../../logging/entries.js';

export const KINDS = Object.keys({
  ...{ call: 0, reply: 0, tick: 0, marker: 0, upgrade: 0, configure: 0, genesis: 0, restart: 0 },
  ...{ 'open-session': 0, 'close-session': 0, probe: 0, skip: 0, completed: 0, leap: 0 },
} satisfies Record<Entry['kind'], 0>);

export interface Logged extends TimedEntry {
  readonly group: string;
  readonly position: number;
  /** False while a loss of power could still take it. */
  readonly isSynced: boolean;
}

const SHORT_LENGTH = 200;
const WHOLE = {
  depth: null,
  maxArrayLength: null,
  maxStringLength: null,
  breakLength: Infinity,
  compact: true,
};

/**
 * Always in the tagged form of docs/formats.md, since plain JSON may have a `$` of its own or a `-0`. Text that is no
 * value, as a plug-in might log, is given as it is.
 */
function valueField(name: string, text: string): Record<string, unknown> {
  try {
    const tagged = isPlainJson(text) ? encodeValue(JSON.parse(text), name, Infinity) : text;
    return { [name]: JSON.parse(tagged.replace(/^~/, '')) as unknown };
  } catch {
    return { [`${name}Text`]: text };
  }
}

function identityFields(identity: Identity | GroupIdentity): Record<string, unknown> {
  switch (identity.kind) {
    case 'none':
      return {};
    case 'key':
      return { key: identity.key };
    case 'session':
      return { session: identity.session, sequence: identity.sequence, floor: identity.floor };
    case 'group': {
      const { group: caller, call, after, acknowledged, ancestry } = identity;
      return { caller, call, after, acknowledged, ancestry };
    }
  }
}

function replyFields(reply: Reply): Record<string, unknown> {
  if (!isFailure(reply)) return valueField('result', reply.slice(1));
  const { code, message, thrown } = failureOf(reply);
  return { error: { code, message, ...(thrown !== undefined && valueField('thrown', thrown)) } };
}

function fieldsOf(entry: Entry): object {
  switch (entry.kind) {
    case 'genesis':
      return { id: entry.id, code: entry.code, engine: entry.engine };
    case 'call':
      return { method: entry.method, ...valueField('args', entry.args), ...identityFields(entry.identity) };
    case 'reply':
      return { call: entry.call, ...replyFields(entry.reply) };
    case 'upgrade':
      return { code: entry.code };
    case 'probe':
      return { caller: entry.group, call: entry.call, threads: entry.threads, story: entry.story };
    default:
      return entry;
  }
}

export function jsonOf({ group, position, time, entry, isSynced }: Logged): string {
  const head = { group, position, time: new Date(time).toISOString(), kind: entry.kind };
  return JSON.stringify({ ...head, ...fieldsOf(entry), synced: isSynced });
}

/** With `isList`, an array is shown without its brackets. */
function showValue(text: string, isList = false): string {
  try {
    const value = decodeValue(text);
    return (isList && Array.isArray(value) ? value : [value]).map((each) => inspect(each, WHOLE)).join(', ');
  } catch {
    return text;
  }
}

function showIdentity(identity: Identity | GroupIdentity): string {
  switch (identity.kind) {
    case 'none':
      return '';
    case 'key':
      return ` key ${JSON.stringify(identity.key)}`;
    case 'session':
      return ` session ${identity.session} #${identity.sequence}`;
    case 'group':
      return ` from ${groupNameOf(identity.group)} #${identity.call}`;
  }
}

function showReply(reply: Reply): string {
  if (!isFailure(reply)) return `= ${showValue(reply.slice(1))}`;
  const { code, message } = failureOf(reply);
  return `failed with ${code}: ${message}`;
}

function shorten(text: string): string {
  if (text.length <= SHORT_LENGTH) return text;
  return `${text.slice(0, SHORT_LENGTH).toWellFormed()}… ${text.length - SHORT_LENGTH} more`;
}

/** What follows an entry's kind. Long values are cut short, unless `isFull`. */
export function detailOf({ entry, position }: Logged, isFull: boolean): string {
  const fit = (text: string): string => (isFull ? text : shorten(text));
  switch (entry.kind) {
    case 'genesis':
      return `${entry.id} with code ${entry.code.slice(0, 12)} on ${entry.engine}`;
    case 'restart':
      return `on ${entry.engine}`;
    case 'call':
      return `${entry.method}(${fit(showValue(entry.args, true))})${showIdentity(entry.identity)}`;
    case 'reply':
      return `#${entry.call} ${fit(showReply(entry.reply))}`;
    case 'open-session':
      return entry.nonce + position.toString(36);
    case 'close-session':
      return entry.session;
    case 'probe':
      return `from ${groupNameOf(entry.group)} #${entry.call}: ${fit(entry.story)}`;
    case 'marker':
      return entry.purpose;
    case 'upgrade':
      return `to code ${entry.code.slice(0, 12)}`;
    case 'configure':
      return JSON.stringify(entry.configuration);
    case 'skip':
      return `step ${entry.step.count} of position ${entry.step.position}`;
    case 'completed':
      return `through position ${entry.through}`;
    case 'leap':
      return 'of the clock';
    case 'tick':
      return '';
  }
}

/** One line, whatever a caller has sent. The group's name is padded to `width`. */
export function lineOf(logged: Logged, width: number, isFull: boolean): string {
  const { group, position, time, entry, isSynced } = logged;
  const head = `${new Date(time).toISOString()} ${group.padEnd(width)} ${String(position).padStart(7)}`;
  const detail = detailOf(logged, isFull).replaceAll('\n', '\\n');
  return `${head}${isSynced ? ' ' : '?'} ${entry.kind} ${detail}`.trimEnd();
}
