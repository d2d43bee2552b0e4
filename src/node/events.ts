import type { Cancel, Clock, Reporter } from '../base/environment.js';
import { CallError, messageOf } from '../base/errors.js';
import { EVENT_KINDS, type EventFilter, type GroupEvent, type GroupNews } from '../base/events.js';
import { Queue } from '../base/queue.js';
import { listOf, quote } from '../base/text.js';

const BACKLOG = 1000;

function matcherOf({ groups, kinds }: EventFilter): (event: GroupEvent) => boolean {
  if (![groups, kinds].every((list) => list === undefined || Array.isArray(list)))
    throw new CallError(
      'bad-request',
      "A filter has the lists `groups` and `kinds`, as in { kinds: ['fault'] }.",
    );
  const unknown = kinds?.find((kind) => !EVENT_KINDS.includes(kind));
  if (unknown !== undefined)
    throw new CallError(
      'bad-request',
      `${quote(unknown)} is no kind of event. There are: ${listOf(EVENT_KINDS)}.`,
    );
  return ({ group, kind }) => (groups?.includes(group) ?? true) && (kinds?.includes(kind) ?? true);
}

/** A node's newest events, and those who listen for more. */
export class Events {
  #count = 0;
  readonly #backlog = new Queue<GroupEvent>();
  readonly #listeners = new Set<(event: GroupEvent) => void>();

  constructor(
    private readonly clock: Clock,
    private readonly report: Reporter,
  ) {}

  publish(group: string, news: GroupNews): void {
    const event = { id: ++this.#count, at: this.clock.now(), group, ...news };
    this.#backlog.push(event);
    if (this.#backlog.size > BACKLOG) this.#backlog.shift();
    // Not at once: a listener may change the group, which is in the middle of a change itself.
    for (const listener of this.#listeners)
      this.clock.soon(() => this.#listeners.has(listener) && listener(event));
  }

  since(after: number, filter: EventFilter): GroupEvent[] {
    const matches = matcherOf(filter);
    return this.#backlog.toArray().filter((event) => event.id > after && matches(event));
  }

  subscribe(listener: (event: GroupEvent) => unknown, filter: EventFilter): Cancel {
    const matches = matcherOf(filter);
    const guarded = (event: GroupEvent): void => {
      if (!matches(event)) return;
      new Promise((resolve) => resolve(listener(event))).catch((error: unknown) =>
        this.report({
          source: 'lockstep',
          level: 'error',
          text: `An event's listener threw: ${messageOf(error)}`,
        }),
      );
    };
    this.#listeners.add(guarded);
    return () => void this.#listeners.delete(guarded);
  }
}
