/** What a subscriber and a group agree on. A change to these shapes needs a new name for the method. */

/**
 * A long poll, made as a call with no identity, so that every protocol carries it. Its arguments are a topic, a
 * cursor, and how long to wait for an event. The group answers it outside the log, with a `Page`.
 */
export const EVENTS_METHOD = ':events';

export const MAX_POLL_MS = 60_000;
const MAX_TOPIC_LENGTH = 255;

/** The cursors other than an event's id. */
export const STARTS = ['now', 'oldest'] as const;

export interface Page {
  /** The cursor for the next poll. It moves on even while the topic is quiet. */
  readonly next: string;
  /** The data is an encoded value. */
  readonly events: readonly (readonly [id: string, data: string])[];
}

/** Why this can't be a topic, if it can't. */
export function faultInTopic(topic: unknown): string | undefined {
  if (typeof topic === 'string' && topic !== '' && topic.length <= MAX_TOPIC_LENGTH) return undefined;
  return `A topic is a string of 1 to ${MAX_TOPIC_LENGTH} characters.`;
}

/** `group` is the group's id. Its random digits tell this group's events from those of another with its name. */
export function eventId(group: string, sequence: number, withdrawals = 0): string {
  return `${group.slice(group.lastIndexOf('/') + 1)}-${sequence}${withdrawals > 0 ? `r${withdrawals}` : ''}`;
}

/** How often the node had withdrawn its events when it gave out this id. */
export function withdrawalsIn(id: string): number {
  return Number(/r(\d+)$/.exec(id)?.[1] ?? 0);
}

/** Undefined if the text is not the id of an event. */
export function sequenceOf(id: string): number | undefined {
  const digits = /^[\da-z]{1,64}-(0|[1-9]\d{0,14})(?:r[1-9]\d{0,8})?$/.exec(id)?.[1];
  return digits === undefined ? undefined : Number(digits);
}
