/** The callers of a run. They retry with the typed client's own code, and record all that they send and see. */
import { badOption } from '../base/bad-option.js';
import type { Clock } from '../base/environment.js';
import type { CallError } from '../base/errors.js';
import type { Wishes } from '../base/identity.js';
import { encodeArguments, isImplicitName } from '../base/remote.js';
import { errorOf, isFailure, type Reply, resultOf } from '../base/reply.js';
import { isPassingFailure } from '../base/retrying.js';
import { didYouMean } from '../base/suggest.js';
import { listOf, quote } from '../base/text.js';
import { decodeValue } from '../base/value.js';
import type { Transport } from '../protocol/backend.js';
import { PendingCall } from '../protocol/client/call.js';
import { SessionSource } from '../protocol/client/session.js';
import type { Call, Evidence } from './evidence.js';
import { identityKey } from './journal.js';
import type { Groups } from './scenario.js';

export interface ClientParts {
  /** From 1. Invariants have 0. */
  readonly number: number;
  readonly transport: Transport;
  readonly clock: Pick<Clock, 'after'>;
  readonly timeoutMs: number;
  readonly usesKeys: boolean;
  readonly wishes: Wishes | undefined;
  /** By group. Clients that share this share their sessions. */
  readonly sessions: Map<string, SessionSource>;
  readonly evidence: Evidence;
  /** Hears of each call that fails, whether or not the workload waits for it. */
  readonly onFailure: (error: CallError) => void;
}

/** Names that can't be a mistake, as the language and test libraries look them up by themselves. */
const isPassedOver = (name: string | symbol): name is symbol =>
  typeof name === 'symbol' || isImplicitName(name);

export class Client {
  /** Its calls that are under way. */
  pending = 0;

  constructor(readonly parts: ClientParts) {}

  /** `step` is the one that the calls belong to. */
  groups(step: number | undefined): Groups {
    const names = [...this.parts.evidence.journals.keys()];
    const stubOf = (group: string): unknown =>
      new Proxy(
        {},
        {
          get: (target, method): unknown =>
            isPassedOver(method)
              ? Reflect.get(target, method)
              : (...args: unknown[]) => this.#call(step, group, method, args),
        },
      );
    return new Proxy(Object.fromEntries(names.map((name) => [name, stubOf(name)])), {
      get(target, name): unknown {
        if (isPassedOver(name) || names.includes(name)) return Reflect.get(target, name);
        throw badOption(
          `There is no group ${quote(name)}.${didYouMean(name, names)} The groups are: ${listOf(names)}.`,
        );
      },
    }) as Groups;
  }

  #call(step: number | undefined, group: string, method: string, given: unknown[]): Promise<unknown> {
    const { number, transport, clock, timeoutMs, usesKeys, wishes, sessions, evidence } = this.parts;
    const args = encodeArguments(given);
    const call: Call = {
      client: number,
      group,
      method,
      args: decodeValue(args) as unknown[],
      call: evidence.now(),
      return: Infinity,
      outcome: 'unknown',
      result: undefined,
      error: undefined,
      step,
      encodedArgs: args,
      timeoutMs,
      attempts: [],
      identities: new Set<string>(),
      reply: undefined,
    };
    evidence.calls.push(call);
    if (step !== undefined) evidence.history.push(call);
    const source = sessions.get(group) ?? new SessionSource(transport, group);
    sessions.set(group, source);
    const context = {
      transport: this.#recording(call),
      clock,
      sessions: source,
      wishes,
      key: usesKeys ? `call-${evidence.calls.length}` : undefined,
      ended: () => this.pending--,
    };
    this.pending++;
    const promise = new Promise((resolve, reject) => {
      const succeed = (result: unknown): void => {
        // A copy of its own, which the workload can't change.
        Object.assign(call, { return: evidence.now(), outcome: 'ok', result: resultOf(call.reply as Reply) });
        resolve(result);
      };
      const fail = (error: CallError): void => {
        Object.assign(call, { return: evidence.now(), outcome: error.outcome, error });
        this.parts.onFailure(error);
        reject(error);
      };
      new PendingCall(0, context, method, args, succeed, fail).start(timeoutMs);
    });
    // The outcome is in the history, whether or not the workload waits for it.
    promise.catch(() => undefined);
    return promise;
  }

  #recording(call: Call): Transport {
    const { transport, evidence } = this.parts;
    return {
      ...transport,
      call(request, onReply) {
        const sentAt = evidence.now();
        call.attempts.push(sentAt);
        call.identities.add(identityKey(request.identity));
        return transport.call(request, (reply) => {
          if (isFailure(reply) && isPassingFailure(errorOf(reply)))
            evidence.setbacks.push({ call, sentAt, at: evidence.now(), reply });
          onReply((call.reply = reply));
        });
      },
    };
  }
}
