import type { GroupIdentity } from '../../base/identity.js';
import { isPassing } from '../../base/identity.js';
import { failure, type Reply } from '../../base/reply.js';
import type { Verdict } from './record.js';

export type ChannelsSnapshot = readonly (readonly [
  group: string,
  highest: number,
  calls: [number, Verdict][],
  usedAt: number,
])[];

/**
 * Calls from other groups. They are taken in the order in which they were made, so one number tells the new from
 * the old. A reply is kept until the caller has logged it, however long that takes: the caller's own limit on
 * unanswered calls is the bound.
 */
export class Channels {
  readonly #channels = new Map<
    string,
    { highest: number; usedAt: number; readonly calls: Map<number, Verdict> }
  >();

  check({ group, call, after }: GroupIdentity): Verdict | undefined {
    const channel = this.#channels.get(group);
    const highest = channel?.highest ?? 0;
    if (call <= highest) {
      return (
        channel?.calls.get(call) ??
        failure('reply-expired', 'This call has run, and its reply was acknowledged.')
      );
    }
    return after > highest
      ? failure('unavailable', 'An earlier call from that group has not arrived.')
      : undefined;
  }

  begin({ group, call, acknowledged }: GroupIdentity, position: number, now: number, keepMs: number): void {
    if (!this.#channels.has(group)) this.#expire(now - keepMs);
    const channel = this.#channels.get(group) ?? { highest: 0, usedAt: 0, calls: new Map<number, Verdict>() };
    this.#channels.set(group, channel);
    for (const earlier of acknowledged) channel.calls.delete(earlier);
    [channel.highest, channel.usedAt] = [call, now];
    channel.calls.set(call, position);
  }

  complete({ group, call }: GroupIdentity, reply: Reply): void {
    this.#channels.get(group)?.calls.set(call, reply);
  }

  snapshot(): ChannelsSnapshot {
    return [...this.#channels].map(([group, { highest, calls, usedAt }]) => [
      group,
      highest,
      [...calls],
      usedAt,
    ]);
  }

  restore(snapshot: ChannelsSnapshot): void {
    for (const [group, highest, calls, usedAt] of snapshot)
      this.#channels.set(group, { highest, usedAt, calls: new Map(calls) });
  }

  /** A caller with no log may be gone without a word. */
  #expire(before: number): void {
    for (const [group, { usedAt, calls }] of this.#channels)
      if (
        isPassing(group) &&
        usedAt < before &&
        [...calls.values()].every((verdict) => typeof verdict === 'string')
      )
        this.#channels.delete(group);
  }
}
