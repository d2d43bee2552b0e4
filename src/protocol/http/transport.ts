import { isCallErrorCode } from '../../base/errors.js';
import type { Identity, Wishes } from '../../base/identity.js';
import type { Dial, Exchange } from '../../base/network.js';
import { failure, type Reply } from '../../base/reply.js';
import { quote } from '../../base/text.js';
import type { Call, Transport } from '../backend.js';
import { encodeMetadata } from '../metadata.js';
import {
  CLOSE_SESSION,
  type Connection,
  OPEN_SESSION,
  PING,
  type Protocol,
  shownAddress,
} from '../protocol.js';
import { sessionIn, transportOver } from '../sessions.js';
import {
  DATA_HEADER,
  KEY_HEADER,
  METADATA_HEADER,
  PING_PATH,
  READ_HEADER,
  REPLIES_HEADER,
  SESSION_HEADER,
  VALUE_TYPE,
} from './wire.js';

function identityHeaders(identity: Identity): Record<string, string> {
  switch (identity.kind) {
    case 'none':
      return {};
    case 'key':
      return { [KEY_HEADER]: `"${identity.key}"` };
    case 'session':
      return { [SESSION_HEADER]: `${identity.session} ${identity.sequence} ${identity.floor}` };
  }
}

function wishHeaders({ replies, stale }: Wishes = {}): Record<string, string> {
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

function extraHeaders({ metadata, dataId }: Call): Record<string, string> {
  return {
    ...(metadata && { [METADATA_HEADER]: encodeMetadata(metadata) }),
    ...(dataId && { [DATA_HEADER]: dataId }),
  };
}

function routeOf({ group, method, args }: Call): [method: string, path: string[], body: string] {
  if (method === OPEN_SESSION) return ['POST', ['sessions', group], ''];
  const session = method === CLOSE_SESSION ? sessionIn(args) : undefined;
  return session === undefined
    ? ['POST', ['call', group, method], args]
    : ['DELETE', ['sessions', group, session], ''];
}

/** Each call is a request of its own, so there is no connection to lose, or to close. */
function httpConnection(base: string, dial: Dial, dialPing: Dial, token?: string): Connection {
  const name = shownAddress(base);
  const credentials = token === undefined ? undefined : { authorization: `Bearer ${token}` };
  return {
    call(call, onReply) {
      const done = (exchange: Exchange): void => onReply(replyOf(exchange, name));
      if (call.method === PING)
        return dialPing({ method: 'GET', url: base + PING_PATH, headers: {}, body: '' }, done);
      const [method, path, body] = routeOf(call);
      const url = `${base}/${path.map((name) => encodeURIComponent(name.toWellFormed())).join('/')}`;
      const headers = {
        'content-type': VALUE_TYPE,
        accept: VALUE_TYPE,
        ...identityHeaders(call.identity),
        ...wishHeaders(call.wishes),
        ...extraHeaders(call),
        ...credentials,
      };
      return dial({ method, url, headers, body }, done);
    },
    close: () => undefined,
  };
}

export function httpTransport(base: string, dial: Dial): Transport {
  return transportOver(httpConnection(base, dial, dial));
}

/** The client's side of HTTP. Heartbeats go by `dialPing`, where they must not queue behind calls, and need no token. */
export function httpClient(dial: Dial, token: string | undefined, dialPing = dial): Protocol {
  return {
    schemes: ['http', 'https'],
    connect: ({ href }) => httpConnection(href.replace(/\/+$/, ''), dial, dialPing, token),
  };
}
