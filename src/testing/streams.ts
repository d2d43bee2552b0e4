/** The subscribers of a run. They use the typed client's own code, and record all that they get. */
import { badOption } from '../base/bad-option.js';
import type { CallError } from '../base/errors.js';
import { listOf, quote } from '../base/text.js';
import { encodeValue } from '../base/value.js';
import { sleep } from '../base/waiting.js';
import { type EventStream, type StreamEvent, Streams } from '../protocol/client/stream.js';
import { faultOf, type Following, isBehind } from './checkers/streams.js';
import type { Client } from './clients.js';
import type { Evidence } from './evidence.js';
import type { Reference } from './reference.js';
import type { Target } from './target.js';

const MAX_POLL_MS = 500;

/** What a workload gets in order to follow event streams. */
export interface StreamTools {
  /**
   * Has this client subscribe to a topic from now to the end of the run, unless it has already. The run fails unless
   * it gets each event once and in order. Resolves to its events so far, a list that goes on growing.
   */
  readonly follow: <Data = unknown>(group: string, topic: string) => Promise<readonly StreamEvent<Data>[]>;
}

/** @internal */
export class Followers {
  readonly #followings: Following[] = [];
  /** Those that have not ended, by client, group and topic. */
  readonly #open = new Map<
    string,
    { readonly stream: EventStream; readonly events: readonly StreamEvent[] }
  >();

  constructor(
    private readonly target: Target,
    private readonly evidence: Evidence,
  ) {}

  async follow({ parts }: Client, group: string, topic: string): Promise<readonly StreamEvent[]> {
    const names = [...this.evidence.journals.keys()];
    if (!names.includes(group))
      throw badOption(`follow() takes a group's name and a topic. The groups are: ${listOf(names)}.`);
    const key = JSON.stringify([parts.number, group, topic]);
    let open = this.#open.get(key);
    if (open === undefined) {
      const stream = new Streams(parts.transport, parts.clock).open(group, topic, {
        timeoutMs: parts.timeoutMs,
      });
      const events: StreamEvent[] = [];
      this.#open.set(key, (open = { stream, events }));
      void this.#record(stream, events, { client: parts.number, group, topic }).finally(() =>
        this.#open.delete(key),
      );
    }
    await open.stream.ready;
    return open.events;
  }

  /** Call this once the faults have ended. It waits for each subscriber to have all that is published by now. */
  async check(timeoutMs: number): Promise<void> {
    const { target, evidence } = this;
    if (this.#followings.length === 0) return;
    await target.refresh();
    const referenceOf = ({ group }: Following): Reference => evidence.journalOf(group).reference;
    const goals = this.#followings.map((following) => ({
      following,
      through: referenceOf(following).events.length,
    }));
    const lagging = (): Following | undefined =>
      goals.find(({ following, through }) => isBehind(following, referenceOf(following), through))?.following;
    const deadline = evidence.now() + timeoutMs;
    for (let pollMs = 1; lagging() && evidence.now() < deadline; pollMs = Math.min(2 * pollMs, MAX_POLL_MS))
      await sleep(target.clock, pollMs);
    this.close();
    await target.refresh();

    const name = ({ client, group, topic }: Following): string =>
      `Client ${client}, following ${quote(topic)} of ${group},`;
    for (const following of this.#followings) {
      const fault = faultOf(following, referenceOf(following));
      if (fault !== undefined) evidence.violate('exactly-once', `${name(following)} ${fault}.`);
      if (following.received.length > 0) evidence.reach('subscriber got events');
      if (following.error) evidence.reach('subscriber fell behind the backlog');
    }
    const late = lagging();
    if (late)
      evidence.violate('progress', `${name(late)} lacks events ${timeoutMs} ms after the last fault.`);
  }

  close(): void {
    for (const { stream } of this.#open.values()) stream.close();
  }

  async #record(
    stream: EventStream,
    events: StreamEvent[],
    who: Pick<Following, 'client' | 'group' | 'topic'>,
  ): Promise<void> {
    // A failure to start goes to the workload.
    const start = await stream.ready.catch(() => undefined);
    if (start === undefined) return;
    const following: Following = { ...who, start, received: [], error: undefined };
    this.#followings.push(following);
    try {
      for await (const event of stream) {
        // A copy of its own, which the workload can't change.
        following.received.push({ id: event.id, data: encodeValue(event.data, 'data', Infinity) });
        events.push(event);
      }
    } catch (error) {
      following.error = error as CallError;
    }
  }
}
