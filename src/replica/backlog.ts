/** A group's newest events. It is replicated state, and the node keeps a copy from which it serves subscribers. */
import type { Retention } from '../base/properties.js';
import { Queue } from '../base/queue.js';

// These decide what a checkpoint holds, so they are part of its format.
const EVENT_OVERHEAD = 64;
const MAX_MARKS = 10_000;

/** Events are numbered from 1 across all topics, so a topic needs no state once its events have gone. */
export interface Published {
  readonly sequence: number;
  readonly topic: string;
  /** An encoded value. */
  readonly data: string;
}

export interface BacklogSnapshot {
  readonly last: number;
  readonly events: readonly (readonly [topic: string, data: string])[];
  readonly marks: readonly (readonly [topic: string, sequence: number])[];
  readonly unmarked: number;
}

export function sizeOf({ topic, data }: Published): number {
  return EVENT_OVERHEAD + topic.length + data.length;
}

export class Backlog {
  /** The number of the newest event. */
  last = 0;
  readonly #events = new Queue<Published>();
  readonly #topics = new Map<string, Queue<Published>>();
  /** The last event that each topic has lost. A quiet topic's subscriber misses nothing by a busy one. */
  readonly #marks = new Map<string, number>();
  /** No topic without a mark has lost a later event than this. */
  #unmarked = 0;
  #bytes = 0;

  constructor(snapshot?: BacklogSnapshot) {
    if (snapshot === undefined) return;
    this.last = snapshot.last - snapshot.events.length;
    for (const [topic, data] of snapshot.events) this.add(topic, data);
    this.#marks = new Map(snapshot.marks);
    this.#unmarked = snapshot.unmarked;
  }

  /** It holds every event after this one. */
  get dropped(): number {
    return this.last - this.#events.size;
  }

  add(topic: string, data: string): Published {
    const event = { sequence: ++this.last, topic, data };
    const ofTopic = this.#topics.get(topic) ?? new Queue<Published>();
    this.#topics.set(topic, ofTopic);
    ofTopic.push(event);
    this.#events.push(event);
    this.#bytes += sizeOf(event);
    return event;
  }

  /** The newest event stays, however large it is. */
  trim({ maxEvents, maxEventBytes }: Retention): void {
    while (this.#events.size > 1 && (this.#events.size > maxEvents || this.#bytes > maxEventBytes))
      this.dropThrough(this.dropped + 1);
  }

  dropThrough(sequence: number): void {
    while ((this.#events.peek()?.sequence ?? Infinity) <= sequence) {
      const event = this.#events.shift() as Published;
      const ofTopic = this.#topics.get(event.topic);
      ofTopic?.shift();
      if (ofTopic?.size === 0) this.#topics.delete(event.topic);
      this.#bytes -= sizeOf(event);
      this.#mark(event);
    }
  }

  /** Whether an event of the topic after this one may have been dropped. */
  lacks(topic: string, after: number): boolean {
    return after < (this.#marks.get(topic) ?? this.#unmarked);
  }

  *after(topic: string, sequence: number): Generator<Published> {
    const events = this.#topics.get(topic) ?? new Queue<Published>();
    let first = 0;
    for (let end = events.size; first < end;) {
      const middle = (first + end) >>> 1;
      if ((events.at(middle) as Published).sequence <= sequence) first = middle + 1;
      else end = middle;
    }
    for (let index = first; index < events.size; index++) yield events.at(index) as Published;
  }

  /** Undefined until the first event, so that the checkpoints of other services are the same without it. */
  snapshot(): BacklogSnapshot | undefined {
    if (this.last === 0) return undefined;
    const events = this.#events.toArray().map(({ topic, data }) => [topic, data] as const);
    return { last: this.last, events, marks: this.#oldestMarksFirst(), unmarked: this.#unmarked };
  }

  /** The map's own order would cost more: moving one key to the end again and again takes as long as it is large. */
  #oldestMarksFirst(): [topic: string, sequence: number][] {
    return [...this.#marks].sort((a, b) => a[1] - b[1]);
  }

  #mark({ topic, sequence }: Published): void {
    if (this.#marks.set(topic, sequence).size <= MAX_MARKS) return;
    // A tenth at once, so that the sort is rare.
    for (const [oldest, mark] of this.#oldestMarksFirst()) {
      if (this.#marks.size <= 0.9 * MAX_MARKS) return;
      this.#marks.delete(oldest);
      this.#unmarked = mark;
    }
  }
}
