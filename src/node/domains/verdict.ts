/** What the end of one attempt means for its call. "Not executed" may be said only if it holds for every attempt. */
import { CallError, outcomeOf } from '../../base/errors.js';
import { failure, failureOf, isFailure, type Reply } from '../../base/reply.js';
import { isSetback } from '../../protocol/check.js';
import { decodeParcel, decodeReceipt } from '../../protocol/domains/wire.js';
import { NO_TOKEN, WRONG_TOKEN } from '../../protocol/token.js';

export interface Verdict {
  /** `answered` is the group's word, and `refused` is final too. The rest are tried again; `stuck` needs the operator. */
  readonly kind: 'answered' | 'refused' | 'setback' | 'stuck';
  /** For the courier. */
  readonly reply: Reply;
}

const stuck = (message: string): Verdict => ({ kind: 'stuck', reply: failure('unavailable', message) });

/** For a failure that the operator can mend. A call that may have run waits for that, so as to get its reply. */
export function hindered(reply: Reply, isRepeat: boolean): Verdict {
  if (isSetback(reply)) return { kind: 'setback', reply };
  return isRepeat ? stuck(failureOf(reply).message) : { kind: 'refused', reply };
}

/** Whether no node would ever have taken it. */
function isUnfit(parcel: string): boolean {
  try {
    decodeParcel(parcel);
    return false;
  } catch (error) {
    return error instanceof CallError;
  }
}

function ofResult(domain: string, result: Reply, isRepeat: boolean): Verdict {
  const [by, reply] = decodeReceipt(result) ?? [];
  if (reply === undefined || isSetback(reply))
    return { kind: 'stuck', reply: failure('interrupted', `${domain} gave something that is no reply.`) };
  const { code, message = '' } = isFailure(reply) ? failureOf(reply) : {};
  if (by === 'group')
    return {
      kind: 'answered',
      reply: code === 'unknown-group' ? failure(code, `In ${domain}: ${message}`) : reply,
    };
  // An interceptor may refuse this call for good, and to wait would hold up all that come after it.
  const doubt = `An interceptor in ${domain} refused a call that may have run before. ${message}`;
  return { kind: 'refused', reply: isRepeat ? failure('stalled', doubt) : reply };
}

/** `given` is what the way gave for `parcel`. */
export function verdictOf(domain: string, parcel: string, given: Reply, isRepeat: boolean): Verdict {
  if (!isFailure(given)) return ofResult(domain, given, isRepeat);
  const { code, message } = failureOf(given);
  if (outcomeOf(code) !== 'not-executed') return { kind: 'setback', reply: failure('interrupted', message) };
  if (code === 'unavailable' || code === 'overloaded')
    return { kind: 'setback', reply: failure('unavailable', message) };
  // The two sides of a rotation may be out of step, which must not cost a one-way call.
  if (message === WRONG_TOKEN) return stuck(`${domain} does not take the token that this node has for it.`);
  const cause =
    message === NO_TOKEN
      ? `It needs a token: give this node --domain-token-file ${domain}=FILE.`
      : code === 'unknown-method'
        ? 'Its Lockstep is too old to take calls from other domains.'
        : message;
  const refusal = failure(code, `${domain} refused the call. ${cause}`);
  return hindered(
    refusal,
    isRepeat && !((code === 'too-large' || code === 'bad-request') && isUnfit(parcel)),
  );
}
