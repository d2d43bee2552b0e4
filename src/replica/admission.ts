/** The way from a call's entry to the scheduler's queue. */
import { groupNameOf } from '../base/identity.js';
import { failure, isFailure } from '../base/reply.js';
import type { Entry } from '../logging/entries.js';
import type { Request } from '../scheduler/decisions.js';
import { MAX_QUEUED_CALLS, MAX_QUEUED_LENGTH } from '../scheduler/requests.js';
import type { Parts } from './parts.js';

const QUEUE_LIMIT = `${MAX_QUEUED_CALLS} calls, or ${MAX_QUEUED_LENGTH} characters of arguments`;

export const ISOLATED = failure(
  'isolated',
  'The call ran for too long without blocking (monitorTimeoutMs), or took too much memory (memoryLimitMb), so it has been left out. It had no effect.',
);

export function admit(parts: Parts, { method, args, identity }: Extract<Entry, { kind: 'call' }>): void {
  const { position, filter, outputs, answers, execution } = parts;
  const verdict = filter.check(identity, method, args);
  if (typeof verdict === 'number') answers.join(position, verdict);
  else if (verdict !== undefined) outputs.reply(position, verdict);
  // Another group's calls are bounded there, and one that is one-way could not be told to try again.
  else if (identity.kind !== 'group' && execution.scheduler.isFull)
    outputs.reply(
      position,
      failure(
        'overloaded',
        `Too many calls are queued at ${groupNameOf(parts.genesis.id)}. The limit is ${QUEUE_LIMIT}.`,
      ),
    );
  else {
    filter.begin(position, identity, method, args);
    const key =
      identity.kind === 'session' ? identity.session : identity.kind === 'group' ? identity.group : undefined;
    const caller =
      identity.kind === 'group' && identity.ancestry.length > 0
        ? { group: identity.group, call: identity.call, ancestry: identity.ancestry }
        : undefined;
    enqueue(parts, { position, method, args, key, caller }, true);
  }
}

/** The request's key names its caller, until the service's own rule is applied here. `isLast` if the scheduler runs next. */
export function enqueue(parts: Parts, request: Request, isLast = false): void {
  const { service, execution, answers, steps } = parts;
  const { position, method, args, caller } = request;
  let refusal = service?.methods.refusal(method);
  let key = service === undefined || service.options.threads === 'caller' ? request.key : undefined;
  if (refusal === undefined && service?.options.threads === 'key') {
    const given = steps.begin(undefined, false)
      ? ISOLATED
      : execution.aside('lockstep.threads', () => execution.realm.keyOf(method, args));
    steps.end();
    if (given !== '' && isFailure(given)) refusal = given;
    key = given || undefined;
  }
  if (refusal !== undefined) answers.give(position, refusal);
  else if (isLast) execution.scheduler.requestLast({ position, method, args, key, caller });
  else execution.scheduler.request({ position, method, args, key, caller });
}
