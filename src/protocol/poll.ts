/** One poll of a topic, as the typed client and the route of Server-Sent Events both make it. */
import type { Cancel } from '../base/environment.js';
import { CallError, messageOf } from '../base/errors.js';
import { errorOf, isFailure, type Reply, resultOf } from '../base/reply.js';
import { EVENTS_METHOD, type Page } from '../base/streams.js';
import type { Transport } from './backend.js';

/** Asks for the events after the cursor, and waits for so long if there are none yet. */
export function poll(
  transport: Pick<Transport, 'call'>,
  group: string,
  request: readonly [topic: string, cursor: string, waitMs: number],
  done: (result: Page | CallError) => void,
): Cancel | undefined {
  const call = { group, method: EVENTS_METHOD, args: JSON.stringify(request) };
  return transport.call({ ...call, identity: { kind: 'none' } }, (reply) => done(pageOf(reply)));
}

function pageOf(reply: Reply): Page | CallError {
  try {
    if (isFailure(reply)) return errorOf(reply);
    const page = resultOf(reply) as Page;
    if (typeof page.next === 'string' && Array.isArray(page.events)) return page;
    return new CallError('interrupted', 'The reply is not a page of events.');
  } catch (error) {
    return new CallError('interrupted', `The reply can't be read: ${messageOf(error)}.`);
  }
}
