/** What lies between every protocol and the groups. */
import { CallError, messageOf } from '../base/errors.js';
import { failure, type Reply } from '../base/reply.js';
import type { Call, OnReply, Transport } from './backend.js';
import { checkedCall } from './check.js';
import { intercepted, type Interceptor } from './interceptors.js';
import { type Endpoint, OTHER_DATA, PING } from './protocol.js';
import { endpointOver } from './sessions.js';

export interface EntranceOptions {
  readonly backend: Transport;
  readonly interceptors: readonly Interceptor[];
  /** Tells this node's data from any other's. */
  readonly dataId: string;
  /** Takes an error that nobody else would see, and what threw it. */
  readonly report: (source: string, error: unknown) => void;
}

/** For a protocol that makes its calls from input that it has checked itself. */
export function trustingEntrance(
  { backend, interceptors, dataId, report }: EntranceOptions,
  via: string,
): Endpoint {
  const station = { via, report: (error: unknown) => report('An interceptor', error) };
  const inner = intercepted(endpointOver(backend), interceptors, station);
  const pong: Reply = `=${JSON.stringify(dataId)}`;
  return {
    call(call, onReply) {
      if (call.method === PING) onReply(pong);
      else if (call.dataId === undefined || call.dataId === dataId) return inner.call(call, onReply);
      else onReply(failure('unavailable', `This node ${OTHER_DATA}.`));
      return undefined;
    },
  };
}

/** For any protocol. It never throws, and replies at most once, and not after a cancel. */
export function entrance(options: EntranceOptions, via: string): Endpoint {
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
        call = checkedCall(given);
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
