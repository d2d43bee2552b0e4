/** A node's way in for the groups of other domains. */
import type { Cancel, Clock } from '../../base/environment.js';
import { CallError } from '../../base/errors.js';
import { groupNameOf } from '../../base/identity.js';
import { failure, failureOf, isFailure, type Reply } from '../../base/reply.js';
import { isPassingFailure } from '../../base/retrying.js';
import { traceIn } from '../../base/tracing.js';
import type { Call, OnReply, Recipient } from '../backend.js';
import { intercepted, type Interceptor, type Station } from '../interceptors.js';
import { DELIVER, type Endpoint } from '../protocol.js';
import { Turnstile } from './turnstile.js';
import { decodeParcel, encodeReceipt, type Parcel } from './wire.js';

/** The method as which interceptors see a probe. */
const PROBE = ':probe';

export class DomainDoor {
  readonly #turnstile: Turnstile;

  constructor(
    private readonly backend: Recipient,
    clock: Pick<Clock, 'after' | 'elapsed'>,
  ) {
    this.#turnstile = new Turnstile(clock);
  }

  /** Takes a call of the reserved method, whose arguments nobody has checked yet. The interceptors see the call inside. */
  call(
    call: Call,
    interceptors: readonly Interceptor[],
    station: Station,
    onReply: OnReply,
  ): Cancel | undefined {
    const { group, metadata, dataId } = call;
    let parcel: Parcel;
    try {
      if (dataId === undefined)
        throw new CallError('bad-request', `${DELIVER} takes the id of this node's data.`);
      parcel = decodeParcel(call.args);
    } catch (error) {
      if (!(error instanceof CallError)) throw error;
      onReply(failure(error.code, error.message));
      return undefined;
    }
    let isPassedOn = false;
    const inner: Endpoint = {
      call: (passed, answer) => {
        isPassedOn = true;
        const trace = traceIn(passed.metadata ?? {});
        return this.#deliver(group, trace && parcel.kind === 'call' ? { ...parcel, trace } : parcel, answer);
      },
    };
    const { method, args } = parcel.kind === 'call' ? parcel : { method: PROBE, args: '[]' };
    const caller = groupNameOf(parcel.kind === 'call' ? parcel.identity.group : parcel.group);
    const answer = (reply: Reply): void => {
      if (!isPassedOn && parcel.kind === 'call') this.#turnstile.turnedAway(group, parcel);
      // It stays a failure, so that the sender tries its other addresses.
      if (isFailure(reply) && isPassingFailure(failureOf(reply))) onReply(reply);
      else onReply(encodeReceipt([isPassedOn ? 'group' : 'interceptor', reply]));
    };
    return intercepted(inner, interceptors, { ...station, caller }).call(
      { group, method, args, identity: { kind: 'none' }, metadata },
      answer,
    );
  }

  #deliver(group: string, parcel: Parcel, onReply: OnReply): Cancel | undefined {
    if (parcel.kind === 'call')
      return this.#turnstile.enter(
        group,
        parcel,
        (answer) => this.backend.deliver(group, parcel, answer),
        onReply,
      );
    this.backend.deliver(group, parcel);
    onReply('=null');
    return undefined;
  }
}
