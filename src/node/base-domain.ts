/** What a domain does alike on a node of its own and in a cluster: it turns requests into entries, counts them, and keeps events. */
import type { Cancel, Clock, Entropy, Reporter } from '../base/environment.js';
import type { EventFilter, GroupEvent, GroupNews } from '../base/events.js';
import type { Wishes } from '../base/identity.js';
import type { GroupProperties, NodeStatus } from '../base/status.js';
import { EVENTS_METHOD } from '../base/streams.js';
import { toHex } from '../base/text.js';
import type { Overview } from '../base/watching.js';
import type { Vitals } from '../group/inspector.js';
import type { Entry } from '../logging/entries.js';
import type { Call, OnReply, Transport } from '../protocol/backend.js';
import { Events } from './events.js';
import { Metrics } from './metrics.js';
import { entryOf } from './requests.js';

export abstract class BaseDomain implements Transport {
  readonly #entropy: Entropy;
  readonly #events: Events;
  readonly #metrics: Metrics;

  protected constructor({ clock, entropy, report }: { clock: Clock; entropy: Entropy; report: Reporter }) {
    this.#entropy = entropy;
    this.#events = new Events(clock, report);
    this.#metrics = new Metrics(clock, this, (name) => this.vitalsOf(name));
  }

  call(call: Call, onReply: OnReply): Cancel | undefined {
    const { group, method, wishes } = call;
    const isCounted = this.has(group) && method !== EVENTS_METHOD;
    const counted = isCounted ? this.#metrics.counting(group, onReply) : onReply;
    return this.accept(group, entryOf(call), counted, wishes);
  }

  openSession(group: string, onReply: OnReply): Cancel | undefined {
    return this.accept(group, { kind: 'open-session', nonce: toHex(this.#entropy.bytes(6)) }, onReply);
  }

  closeSession(group: string, session: string, onReply: OnReply): Cancel | undefined {
    return this.accept(group, { kind: 'close-session', session }, onReply);
  }

  metrics(): Promise<string> {
    return this.#metrics.text();
  }

  overview(group: string | undefined): Overview {
    return this.#metrics.overview(group);
  }

  subscribe(listener: (event: GroupEvent) => unknown, filter: EventFilter = {}): Cancel {
    return this.#events.subscribe(listener, filter);
  }

  events(after = 0, filter: EventFilter = {}): GroupEvent[] {
    return this.#events.since(after, filter);
  }

  abstract status(): NodeStatus;

  abstract properties(name: string): GroupProperties;

  protected publish(group: string, news: GroupNews): void {
    this.#metrics.note(group, news);
    this.#events.publish(group, news);
  }

  protected abstract has(name: string): boolean;

  /** Undefined unless this node orders the group's calls. */
  protected abstract vitalsOf(name: string): Vitals | undefined;

  /** Takes a client's entry to its group. */
  protected abstract accept(
    name: string,
    entry: Entry,
    onReply: OnReply,
    wishes?: Wishes,
  ): Cancel | undefined;
}
