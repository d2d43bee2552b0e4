/** Answers subscribers' polls, outside the log, from a copy of the backlog that holds only what has passed the gate. */
import type { Cancel, Clock } from '../base/environment.js';
import { failure, type Reply } from '../base/reply.js';
import {
  eventId,
  EVENTS_METHOD,
  faultInTopic,
  MAX_POLL_MS,
  type Page,
  sequenceOf,
  withdrawalsIn,
} from '../base/streams.js';
import { quote } from '../base/text.js';
import { Backlog, sizeOf } from '../replica/backlog.js';
import type { Streamed } from '../replica/outputs.js';
import type { OnReply } from './context.js';

const MAX_WAITING = 16_384;
const SPARE_TOPICS = 64;
/** A page ends with the event that takes it past this. */
const PAGE_BYTES = 256 * 1024;

type Poll = readonly [topic: string, cursor: string, waitMs: number];

/** A poll that has had all of its topic's events so far. */
type Waiter = (reply: Reply) => void;

function pollOf(args: string): Poll | undefined {
  let parsed: unknown;
  try {
    parsed = JSON.parse(args);
  } catch {
    return undefined;
  }
  const [topic, cursor, waitMs, ...more] = Array.isArray(parsed) ? (parsed as unknown[]) : [];
  const isWait = typeof waitMs === 'number' && waitMs >= 0 && waitMs <= MAX_POLL_MS;
  const isPoll = faultInTopic(topic) === undefined && typeof cursor === 'string' && isWait;
  return isPoll && more.length === 0 ? (parsed as Poll) : undefined;
}

export class Feed {
  /** The group's id. It comes with the backlog, as the first output of each start. */
  #id = '';
  #backlog = new Backlog();
  #refusal: Reply | undefined;
  #isStopped = false;
  /** Whoever has an id from before the last of these may have had a wrong event. */
  #withdrawals = 0;
  /** A topic stays for a while after its last waiter: deleting and adding one key takes as long as a map is large. */
  readonly #waiting = new Map<string, Set<Waiter>>();
  #count = 0;
  /** Those whose topic has had an event in the output that is being released. */
  #due: { readonly topic: string; readonly after: number; readonly waiters: ReadonlySet<Waiter> }[] = [];

  constructor(
    private readonly name: string,
    private readonly clock: Pick<Clock, 'after'>,
  ) {
    this.#refusal = failure('unavailable', `${name} is starting.`);
  }

  take(output: Streamed): void {
    if (this.#isStopped) return;
    if (output.kind === 'backlog') {
      [this.#id, this.#backlog, this.#refusal] = [output.group, new Backlog(output.backlog), undefined];
      return;
    }
    if (this.#refusal !== undefined) return;
    const { sequence, topic, data, dropped } = output;
    if (sequence !== this.#backlog.last + 1) this.#startOver(sequence - 1);
    this.#backlog.add(topic, data);
    this.#backlog.dropThrough(dropped);
    const waiters = this.#waiting.get(topic);
    if (waiters === undefined || waiters.size === 0) return;
    this.#waiting.set(topic, new Set());
    this.#due.push({ topic, after: sequence - 1, waiters });
  }

  /** Call this after the events of a record, which then go out as one page. */
  flush(): void {
    if (this.#due.length === 0) return;
    for (const { topic, after, waiters } of this.#due.splice(0)) {
      const reply = this.#read(topic, after) ?? this.#nothing();
      for (const answer of waiters) answer(reply);
    }
  }

  poll(args: string, onReply: OnReply): Cancel | undefined {
    const poll = pollOf(args);
    if (poll === undefined) {
      const usage = `${EVENTS_METHOD} takes a topic, a cursor, and up to ${MAX_POLL_MS} milliseconds to wait.`;
      onReply(failure('bad-request', `${usage} ${faultInTopic('') ?? ''}`));
      return undefined;
    }
    const [topic, cursor, waitMs] = poll;
    const after = this.#refusal ?? this.#locate(cursor);
    const reply = typeof after === 'number' ? this.#read(topic, after) : after;
    if (reply !== undefined || waitMs === 0) onReply(reply ?? this.#nothing());
    else if (this.#count < MAX_WAITING) return this.#wait(topic, waitMs, onReply);
    else onReply(failure('overloaded', `${MAX_WAITING} subscribers are waiting at ${this.name} already.`));
    return undefined;
  }

  /** A member whose output has left turns out to differ from the others. */
  distrust(): void {
    if (this.#backlog.last > 0) this.#startOver(this.#backlog.last);
  }

  stop(reason: string): void {
    this.#isStopped = true;
    this.#answerAll((this.#refusal = failure('unavailable', reason)));
  }

  #locate(cursor: string): number | Reply {
    const { last, dropped } = this.#backlog;
    if (cursor === 'now' || cursor === 'oldest') return cursor === 'now' ? last : dropped;
    const sequence = sequenceOf(cursor);
    if (sequence === undefined) return failure('bad-request', `${quote(cursor)} is not the id of an event.`);
    if (!cursor.startsWith(eventId(this.#id, sequence)))
      return missed(`The event ${cursor} is another group's, or of an earlier group named ${this.name}.`);
    if (withdrawalsIn(cursor) < this.#withdrawals) return this.#withdrawal;
    if (sequence <= last) return sequence;
    return missed(`${this.name} has not reached the event ${cursor}. Its data may be from an older backup.`);
  }

  /** Undefined if there is no news. */
  #read(topic: string, after: number): Reply | undefined {
    if (this.#backlog.lacks(topic, after)) {
      const id = this.#idOf(after);
      return missed(`The backlog of ${this.name} no longer holds all events of ${quote(topic)} after ${id}.`);
    }
    const events: [string, string][] = [];
    let bytes = 0;
    for (const event of this.#backlog.after(topic, after)) {
      events.push([this.#idOf(event.sequence), event.data]);
      if ((bytes += sizeOf(event)) >= PAGE_BYTES) return this.#page(events, event.sequence);
    }
    return events.length === 0 ? undefined : this.#page(events, this.#backlog.last);
  }

  #nothing(): Reply {
    return this.#page([], this.#backlog.last);
  }

  #page(events: Page['events'], through: number): Reply {
    return `=${JSON.stringify({ next: this.#idOf(through), events } satisfies Page)}`;
  }

  #idOf(sequence: number): string {
    return eventId(this.#id, sequence, this.#withdrawals);
  }

  #wait(topic: string, waitMs: number, onReply: OnReply): Cancel {
    const waiters = this.#waiting.get(topic) ?? new Set<Waiter>();
    const cancel = (): void => {
      if (!waiters.delete(answer)) return;
      this.#count--;
      stopTimer();
      if (this.#waiting.size <= 2 * this.#count + SPARE_TOPICS) return;
      for (const [spare, { size }] of this.#waiting) if (size === 0) this.#waiting.delete(spare);
    };
    const answer: Waiter = (reply) => {
      cancel();
      onReply(reply);
    };
    const stopTimer = this.clock.after(waitMs, () => answer(this.#nothing()));
    this.#waiting.set(topic, waiters.add(answer));
    this.#count++;
    return cancel;
  }

  /** Only voting keeps in the output of a member that has come to differ. Nothing that this copy holds is sure then. */
  #startOver(last: number): void {
    this.#backlog = new Backlog({ last, events: [], marks: [], unmarked: last });
    this.#withdrawals++;
    this.#answerAll(this.#withdrawal);
  }

  get #withdrawal(): Reply {
    return missed(`A member of ${this.name} that differed from the others has given out events.`);
  }

  #answerAll(reply: Reply): void {
    const all = [...this.#waiting.values(), ...this.#due.splice(0).map(({ waiters }) => waiters)];
    for (const answer of all.flatMap((waiters) => [...waiters])) answer(reply);
  }
}

function missed(cause: string): Reply {
  return failure('events-missed', `${cause} Subscribe from now, and then read the state afresh.`);
}
