/** How a token travels, and what a node says to a client that lacks one. */
import { badOption } from '../base/bad-option.js';
import type { Call } from './backend.js';
import type { Protocol } from './protocol.js';

/** The name of a header, and of an entry in a call's metadata. Neither reaches the log or a service. */
export const TOKEN_NAME = 'lockstep-token';
export const MAX_TOKEN_LENGTH = 512;

export const NO_TOKEN =
  'This node needs a token. Send "Authorization: Bearer TOKEN", or give connect() the option token.';
export const WRONG_TOKEN = "The token is not one of this node's.";

/** What keeps it from being sent in a header. It follows a subject, and shows none of the token. */
export function faultInToken(token: string): string | undefined {
  if (token === '') return 'is empty';
  if (token.length > MAX_TOKEN_LENGTH) return `has more than ${MAX_TOKEN_LENGTH} characters`;
  if (/\s/.test(token)) return 'has white space in it';
  return /^[\x21-\x7e]+$/.test(token) ? undefined : 'has a character that is not printable ASCII';
}

/** A client's token, which may still have the line break of its file. */
export function clientTokenOf(given: unknown): string | undefined {
  if (given === undefined) return undefined;
  if (typeof given !== 'string') throw badOption('token must be a string.');
  const fault = faultInToken(given.trim());
  if (fault !== undefined) throw badOption(`The token ${fault}.`);
  return given.trim();
}

export function withToken(call: Call, token: string): Call {
  return { ...call, metadata: { ...call.metadata, [TOKEN_NAME]: token } };
}

/** The token in a call that has not been checked yet, and the call without it. */
export function takeToken(given: Call): [token: unknown, call: Call] {
  const { metadata } = Object(given) as Partial<Call>;
  if (!Object.hasOwn(Object(metadata) as object, TOKEN_NAME)) return [undefined, given];
  const { [TOKEN_NAME]: token, ...others } = metadata ?? {};
  return [token, { ...given, metadata: others }];
}

/** A protocol that knows nothing of tokens carries one as metadata. */
export function carrying(token: string | undefined, protocol: Protocol): Protocol {
  const connect = protocol.connect?.bind(protocol);
  if (token === undefined || connect === undefined) return protocol;
  return {
    schemes: protocol.schemes,
    check: protocol.check?.bind(protocol),
    connect(address, context) {
      const connection = connect(address, context);
      // The link says what is wrong with one that is no connection.
      if (typeof (Object(connection) as { call?: unknown }).call !== 'function') return connection;
      return {
        get hasHeartbeat() {
          return connection.hasHeartbeat;
        },
        call: (call, onReply) => connection.call(withToken(call, token), onReply),
        close: () => connection.close(),
      };
    },
  };
}
