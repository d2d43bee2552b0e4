/** Turns a request into what its route takes, or throws a `CallError` that names what is wrong. */
import { decodeAs, decodeText } from '../../base/encoding.js';
import { CallError, messageOf } from '../../base/errors.js';
import { checkedArguments } from '../../base/foreign.js';
import { faultInKey, type Identity, REPLIES, type Wishes } from '../../base/identity.js';
import { parseJson } from '../../base/json.js';
import type { HttpRequest } from '../../base/network.js';
import { encodeArguments } from '../../base/remote.js';
import { choices } from '../../base/suggest.js';
import { listOf, quote } from '../../base/text.js';
import { bad, isSessionId } from '../check.js';
import { DELIVER } from '../protocol.js';
import { KEY_HEADER, READ_HEADER, REPLIES_HEADER, SESSION_HEADER, VALUE_TYPE } from './wire.js';

export const MAX_BODY_BYTES = 4 * 1024 * 1024;
const MAX_OBJECT_BYTES = 64 * 1024;

/** A declared charset counts only for what is not UTF-8, since some clients declare Latin-1 whatever they send. */
function textOf(body: Uint8Array, { headers }: HttpRequest): string {
  try {
    return decodeText(body);
  } catch (error) {
    const charset = /;\s*charset="?([\w:.-]+)/i.exec(headers['content-type'] ?? '')?.[1];
    const text =
      charset === undefined || /^(?:utf|(?:us-)?ascii)/i.test(charset) ? undefined : decodeAs(body, charset);
    if (text !== undefined) return text;
    throw bad(`The body ${messageOf(error)}. Send it as UTF-8, or name its charset in Content-Type.`);
  }
}

/** An editor saves an empty file with a byte-order mark, or a line break. */
function parse(text: string, empty: object): unknown {
  try {
    return parseJson(text, 'The body');
  } catch (error) {
    if (text.trim() === '') return empty;
    throw bad(messageOf(error));
  }
}

export function bytesOf({ body }: HttpRequest, maxBytes: number): Uint8Array {
  if (body === undefined || body.length > maxBytes)
    throw new CallError('too-large', `The body is too large. The limit is ${maxBytes} bytes.`);
  return body;
}

function bodyOf(request: HttpRequest, maxBytes: number): Uint8Array {
  const body = bytesOf(request, maxBytes);
  const encoding = request.headers['content-encoding'] ?? 'identity';
  if (encoding !== 'identity')
    throw bad(`The Content-Encoding ${quote(encoding)} is not supported. Send the body as it is.`);
  return body;
}

/** The body of an admin request. An empty one has no fields. */
export function objectOf(request: HttpRequest): Record<string, unknown> {
  const body = bodyOf(request, MAX_OBJECT_BYTES);
  const value = body.length === 0 ? {} : parse(textOf(body, request), {});
  if (typeof value !== 'object' || value === null || Array.isArray(value))
    throw bad('The body must be a JSON object.');
  return value as Record<string, unknown>;
}

export function argumentsOf(request: HttpRequest, method?: string): string {
  const body = bodyOf(request, MAX_BODY_BYTES);
  if (method === DELIVER) return textOf(body, request);
  if (body.length === 0) return '[]';
  if (request.headers['content-type'] === VALUE_TYPE) return checkedArguments(textOf(body, request));
  const args = parse(textOf(body, request), []);
  if (!Array.isArray(args))
    throw bad('The body must be a JSON array of arguments, such as ["ann", 500] or [].');
  return encodeArguments(args);
}

export function parametersOf(url: string, known: readonly string[]): URLSearchParams {
  const parameters = new URLSearchParams(/\?.*/.exec(url)?.[0]);
  const unknown = [...parameters.keys()].find((name) => !known.includes(name));
  if (unknown === undefined) return parameters;
  throw bad(`${quote(unknown)} is not a parameter of this route. ${choices(unknown, known)}`);
}

export function sessionOf(text: string): string {
  if (isSessionId(text)) return text;
  throw bad(`${quote(text)} is not the id of a session.`);
}

export function identityOf({ headers }: HttpRequest): Identity {
  const { [KEY_HEADER]: given, [SESSION_HEADER]: numbered } = headers;
  if (given !== undefined && numbered !== undefined)
    throw bad('Send Idempotency-Key or Lockstep-Session, not both.');
  if (given !== undefined) {
    // The header's specification has the key in quotes; most clients send it bare.
    const key = /^".*"$/.test(given) ? given.slice(1, -1) : given;
    const fault = faultInKey(key);
    if (fault !== undefined) throw bad(`Bad Idempotency-Key. ${fault}`);
    return { kind: 'key', key };
  }
  if (numbered === undefined) return { kind: 'none' };
  const [, session = '', sequence, floor] = /^(\S+) (\d{1,15}) (\d{1,15})$/.exec(numbered) ?? [];
  if (Number(floor) <= Number(sequence)) {
    return { kind: 'session', session: sessionOf(session), sequence: Number(sequence), floor: Number(floor) };
  }
  throw bad('Lockstep-Session must be a session, a sequence number, and a floor that is no higher.');
}

export function wishesOf({ headers }: HttpRequest): Wishes | undefined {
  const { [REPLIES_HEADER]: given, [READ_HEADER]: read } = headers;
  if (given === undefined && read === undefined) return undefined;
  const replies = REPLIES.find((each) => each === (given ?? 'first'));
  if (replies === undefined)
    throw bad(`Lockstep-Replies must be one of ${listOf(REPLIES)}, not ${quote(given ?? '')}.`);
  if (read !== undefined && read !== 'stale' && read !== 'linearizable')
    throw bad(`Lockstep-Read must be stale or linearizable, not ${quote(read)}.`);
  return { replies, stale: read === 'stale' };
}
