/** A subscriber gets the events that the log gives, each once and in order, or is told that it has missed some. */
import type { CallError } from '../../base/errors.js';
import { eventId, sequenceOf } from '../../base/streams.js';
import { decodeValue, encodeValue } from '../../base/value.js';
import type { Published } from '../../replica/backlog.js';
import type { Reference } from '../reference.js';
import { describeValue } from '../words.js';

/** An event, with its data encoded. */
interface Received {
  readonly id: string;
  readonly data: string;
}

/** One subscription, as its client saw it. */
export interface Following {
  readonly client: number;
  readonly group: string;
  readonly topic: string;
  /** The id that it began after. */
  readonly start: string;
  readonly received: Received[];
  /** What ended it. */
  error: CallError | undefined;
}

function owed({ topic, start }: Following, { events }: Reference, through = events.length): Published[] {
  return events.slice(sequenceOf(start), through).filter((event) => event.topic === topic);
}

function describe({ id, data }: Received): string {
  return `${describeValue(decodeValue(data))} as ${id}`;
}

/** Whether it has still to get one of the group's first `through` events. */
export function isBehind(following: Following, reference: Reference, through: number): boolean {
  return (
    following.error === undefined && following.received.length < owed(following, reference, through).length
  );
}

/** What is wrong with all that it has been told so far. */
export function faultOf(following: Following, reference: Reference): string | undefined {
  const { topic, start, received, error } = following;
  if ((sequenceOf(start) ?? Infinity) > reference.events.length)
    return `began after ${start}, which the log does not give`;
  const due = owed(following, reference);
  for (const [index, got] of received.entries()) {
    const event = due[index];
    if (event === undefined) return `got ${describe(got)}, where the log gives no more events`;
    // Both have been decoded once, which may change how a value is written.
    const data = encodeValue(decodeValue(event.data), 'data', Infinity);
    const wanted = { id: eventId(reference.id, event.sequence), data };
    if (got.id !== wanted.id || got.data !== wanted.data)
      return `got ${describe(got)}, where the log gives ${describe(wanted)}`;
  }
  const last = sequenceOf(received.at(-1)?.id ?? start) ?? 0;
  if (error === undefined || (error.code === 'events-missed' && reference.lacks(topic, last)))
    return undefined;
  return `was cut off with no event lost: ${error.message.replace(/\.$/, '')}`;
}
