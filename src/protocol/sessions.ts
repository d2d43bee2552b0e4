/** Between a `Transport`, which has methods for sessions, and an `Endpoint`, where those are calls like any other. */
import { failure } from '../base/reply.js';
import type { Transport } from './backend.js';
import { CLOSE_SESSION, type Endpoint, OPEN_SESSION } from './protocol.js';

const identity = { kind: 'none' } as const;

/** The id in the arguments of a call of `:close-session`. */
export function sessionIn(args: string): string | undefined {
  return /^\["([\da-z]{1,64})"\]$/.exec(args)?.[1];
}

export function transportOver(endpoint: Endpoint): Transport {
  return {
    call: endpoint.call.bind(endpoint),
    openSession: (group, onReply, metadata) =>
      endpoint.call({ group, method: OPEN_SESSION, args: '[]', identity, metadata }, onReply),
    closeSession: (group, session, onReply, metadata) =>
      endpoint.call(
        { group, method: CLOSE_SESSION, args: JSON.stringify([session]), identity, metadata },
        onReply,
      ),
  };
}

export function endpointOver(transport: Transport): Endpoint {
  return {
    call(call, onReply) {
      if (call.method === OPEN_SESSION) return transport.openSession(call.group, onReply);
      if (call.method !== CLOSE_SESSION) return transport.call(call, onReply);
      const session = sessionIn(call.args);
      if (session !== undefined) return transport.closeSession(call.group, session, onReply);
      onReply(failure('bad-request', `${CLOSE_SESSION} takes the id of a session.`));
      return undefined;
    },
  };
}
