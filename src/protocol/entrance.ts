/** What lies between every protocol and the groups. */
import { CallError, messageOf } from '../base/errors.js';
import { failure, type Reply } from '../base/reply.js';
import type { Call, OnReply, Transport } from './backend.js';
import { checkedCall } from './check.js';
import type { DomainDoor } from './domains/door.js';
import { intercepted, type Interceptor } from './interceptors.js';
import type { Keyring } from './keyring.js';
import { DELIVER, type Endpoint, OTHER_DATA, PING, PING_CALL } from './protocol.js';
import { endpointOver } from './sessions.js';
import { takeToken } from './token.js';

const NO_DOMAINS = failure(
  'forbidden',
  'This node takes no calls from other domains. Start it with --allow-domains.',
);

export interface EntranceOptions {
  readonly backend: Transport;
  readonly interceptors: readonly Interceptor[];
  /** Undefined if the node has no token. */
  readonly keyring?: Keyring;
  /** Undefined unless other domains may call. */
  readonly door?: DomainDoor | undefined;
  /** Tells this node's data from any other's. */
  readonly dataId: string;
  /** Takes an error that nobody else would see, and what threw it. */
  readonly report: (source: string, error: unknown) => void;
}

/** For a protocol that makes its calls from input that it has checked itself, tokens included. */
export function trustingEntrance(
  { backend, interceptors, door, dataId, report }: EntranceOptions,
  via: string,
): Endpoint {
  const station = { via, report: (error: unknown) => report('An interceptor', error) };
  const inner = intercepted(endpointOver(backend), interceptors, station);
  const pong: Reply = `=${JSON.stringify(dataId)}`;
  return {
    call(call, onReply) {
      if (call.method === PING) onReply(pong);
      else if (call.dataId !== undefined && call.dataId !== dataId)
        onReply(failure('unavailable', `This node ${OTHER_DATA}.`));
      else if (call.method !== DELIVER) return inner.call(call, onReply);
      else if (door) return door.call(call, interceptors, station, onReply);
      else onReply(NO_DOMAINS);
      return undefined;
    },
  };
}

/** The call without its token. That is checked first, so that a stranger's arguments cost nothing. Heartbeats need none. */
function admitted(given: Call, keyring: Keyring, checksTokens: boolean): Call {
  const [token, call] = takeToken(given);
  const refusal = checksTokens ? keyring.refusalOf(token) : undefined;
  if (refusal === undefined) return call;
  if ((Object(call) as Partial<Call>).method === PING) return PING_CALL;
  throw new CallError('forbidden', refusal);
}

/**
 * For any protocol. It never throws, and replies at most once, and not after a cancel. `checksTokens` is false only for
 * one that hands over no call from a connection before that has shown a token.
 */
export function entrance(options: EntranceOptions, via: string, checksTokens = true): Endpoint {
  const { keyring } = options;
  const inner = trustingEntrance(options, via);
  return {
    call(given, onReply) {
      let isOver = false;
      // Replies are given out in batches, which one protocol's mistake must not cut short.
      const answer: OnReply = (reply) => {
        if (isOver) return;
        isOver = true;
        try {
          onReply(reply);
        } catch (error) {
          options.report(`The protocol ${via}`, error);
        }
      };
      let call: Call;
      try {
        call = checkedCall(keyring ? admitted(given, keyring, checksTokens) : given);
      } catch (error) {
        answer(failure(error instanceof CallError ? error.code : 'bad-request', messageOf(error)));
        return undefined;
      }
      try {
        const cancel = inner.call(call, answer);
        return () => {
          if (isOver) return;
          isOver = true;
          cancel?.();
        };
      } catch (error) {
        options.report('Lockstep', error);
        answer(failure('interrupted', `Lockstep failed to handle this call: ${messageOf(error)}`));
        return undefined;
      }
    },
  };
}
