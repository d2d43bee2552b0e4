import { ABORT, EFFECTS } from '../base/effects.js';
import { failure, type Reply } from '../base/reply.js';
import type { Entry } from '../logging/entries.js';

const MAX_UNANSWERED_CALLS = 16_384;
const MAX_UNANSWERED_LENGTH = 64 * 1024 * 1024;
const MAX_CALL_DEPTH = 256;

export interface Outgoing {
  readonly id: number;
  readonly group: string;
  readonly method: string;
  readonly args: string;
  readonly oneWay: boolean;
  readonly ancestry: readonly string[];
}

interface Unanswered extends Outgoing {
  readonly acknowledged: readonly number[];
}

interface Channel {
  last: number;
  /** Calls whose replies have come since the last was sent. */
  answered: number[];
}

export interface OutboxSnapshot {
  readonly calls: readonly Unanswered[];
  readonly channels: readonly (readonly [string, Channel])[];
}

/** A call for another group's log. */
export interface Send {
  readonly group: string;
  readonly call: number;
  readonly entry: Entry;
  /** True if an earlier run of the node may have delivered it. */
  readonly isRepeat: boolean;
  /** The id of the code that made it. */
  readonly code: string;
  /** The position of the call whose operation made it. For traces alone: it is in no digest and no checkpoint. */
  readonly cause?: number | undefined;
}

/** The calls to other groups whose replies are not in this group's log yet. They are sent until they are. */
export class Outbox {
  readonly #calls = new Map<number, Unanswered>();
  readonly #channels = new Map<string, Channel>();
  #length = 0;

  constructor(
    private self: string,
    private readonly code: string,
  ) {}

  get isEmpty(): boolean {
    return this.#calls.size === 0;
  }

  refusal({ group, method, ancestry }: Outgoing): Reply | undefined {
    // Or an effect that its service has given up would run. There is at most one for each effect that had room.
    if (group === EFFECTS && method === ABORT) return undefined;
    if (ancestry.length > MAX_CALL_DEPTH) {
      return failure('too-large', `Calls between groups may be nested ${MAX_CALL_DEPTH} deep at most.`);
    }
    if (this.#calls.size < MAX_UNANSWERED_CALLS && this.#length < MAX_UNANSWERED_LENGTH) return undefined;
    const limit = `${MAX_UNANSWERED_CALLS} calls, or ${MAX_UNANSWERED_LENGTH} characters of arguments`;
    return failure(
      'overloaded',
      `This group has too many unanswered calls to others. The limit is ${limit}.`,
    );
  }

  add(outgoing: Outgoing): Send {
    const channel = this.#channels.get(outgoing.group);
    const call = { ...outgoing, acknowledged: channel?.answered ?? [] };
    this.#channels.set(call.group, { last: call.id, answered: [] });
    this.#calls.set(call.id, call);
    this.#length += call.args.length;
    return this.#send(call, channel && this.#calls.has(channel.last) ? channel.last : 0, false);
  }

  /** Returns the call, unless its reply came before. */
  answer(id: number): Outgoing | undefined {
    const call = this.#calls.get(id);
    if (call === undefined) return undefined;
    this.#calls.delete(id);
    this.#length -= call.args.length;
    this.#channels.get(call.group)?.answered.push(id);
    return call;
  }

  repeatAll(): Send[] {
    const previous = new Map<string, number>();
    return [...this.#calls.values()].map((call) => {
      const after = previous.get(call.group) ?? 0;
      previous.set(call.group, call.id);
      return this.#send(call, after, true);
    });
  }

  snapshot(): OutboxSnapshot {
    return { calls: [...this.#calls.values()], channels: [...this.#channels] };
  }

  restore(self: string, { calls, channels }: OutboxSnapshot): void {
    this.self = self;
    this.#calls.clear();
    this.#channels.clear();
    for (const call of calls) this.#calls.set(call.id, call);
    for (const [group, channel] of channels) this.#channels.set(group, channel);
    this.#length = calls.reduce((length, { args }) => length + args.length, 0);
  }

  #send(
    { id, group, method, args, acknowledged, ancestry }: Unanswered,
    after: number,
    isRepeat: boolean,
  ): Send {
    const identity = { kind: 'group', group: this.self, call: id, after, acknowledged, ancestry } as const;
    return { group, call: id, entry: { kind: 'call', method, args, identity }, isRepeat, code: this.code };
  }
}
