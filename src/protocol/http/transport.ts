import type { Cancel } from '../../base/environment.js';
import { isCallErrorCode } from '../../base/errors.js';
import type { Identity, Wishes } from '../../base/identity.js';
import type { Dial, Exchange } from '../../base/network.js';
import { failure, type Reply } from '../../base/reply.js';
import { quote } from '../../base/text.js';
import type { OnReply, Transport } from '../backend.js';
import { KEY_HEADER, READ_HEADER, REPLIES_HEADER, SESSION_HEADER, VALUE_TYPE } from './wire.js';

function headersOf(identity: Identity): Record<string, string> {
  switch (identity.kind) {
    case 'none':
      return {};
    case 'key':
      return { [KEY_HEADER]: `"${identity.key}"` };
    case 'session':
      return { [SESSION_HEADER]: `${identity.session} ${identity.sequence} ${identity.floor}` };
  }
}

function headersFor({ replies, stale }: Wishes = {}): Record<string, string> {
  return { ...(replies && { [REPLIES_HEADER]: replies }), ...(stale && { [READ_HEADER]: 'stale' }) };
}

function problemIn(body: string): Reply | undefined {
  try {
    const { code, detail, thrown } = JSON.parse(body) as Record<string, unknown>;
    if (!isCallErrorCode(code)) return undefined;
    return failure(code, String(detail), typeof thrown === 'string' ? thrown : undefined);
  } catch {
    return undefined;
  }
}

function replyOf(exchange: Exchange, base: string): Reply {
  if ('failure' in exchange) {
    return exchange.mayHaveArrived
      ? failure('interrupted', `The connection to ${base} broke: ${exchange.failure}.`)
      : failure('unavailable', `Can't connect to ${base}: ${exchange.failure}.`);
  }
  const { status, body } = exchange;
  if (status === 200) return `=${body}`;
  // Anything else in the way, such as a proxy, can't say whether the call ran.
  return problemIn(body) ?? failure('interrupted', `${base} answered with status ${status}: ${quote(body)}.`);
}

export function httpTransport(base: string, dial: Dial): Transport {
  const send = (
    method: string,
    path: string[],
    extra: Record<string, string>,
    body: string,
    onReply: OnReply,
  ): Cancel => {
    const url = `${base}/${path.map((name) => encodeURIComponent(name.toWellFormed())).join('/')}`;
    const headers = { 'content-type': VALUE_TYPE, accept: VALUE_TYPE, ...extra };
    return dial({ method, url, headers, body }, (exchange) => onReply(replyOf(exchange, base)));
  };
  return {
    call: ({ group, method, identity, args, wishes }, onReply) =>
      send('POST', ['call', group, method], { ...headersOf(identity), ...headersFor(wishes) }, args, onReply),
    openSession: (group, onReply) => send('POST', ['sessions', group], {}, '', onReply),
    closeSession: (group, session, onReply) => send('DELETE', ['sessions', group, session], {}, '', onReply),
  };
}
