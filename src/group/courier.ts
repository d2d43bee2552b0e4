/**
 * Carries one group's calls to groups on other nodes, over ways that may fail. It sends each until it is answered,
 * and the callee filters the repeats. It stores nothing: a call stays in the caller's replicated outbox.
 */
import type { Cancel, Clock } from '../base/environment.js';
import { outcomeOf } from '../base/errors.js';
import { failure, failureOf, isFailure, type Reply } from '../base/reply.js';
import type { Entry } from '../logging/entries.js';
import type { OnReply, Origin, Routed } from './context.js';

const FIRST_RETRY_MS = 5;
const MAX_RETRY_MS = 200;
/** A channel that has been held up for this long is reported. */
const WARN_AFTER_MS = 10_000;
/** These say that the callee will never be reached. */
const DEAD_ENDS = ['unknown-group', 'forbidden'];

export interface Mail {
  readonly group: string;
  /** A call or a probe. */
  readonly entry: Entry;
  /** Whether an earlier attempt may have reached the callee. */
  readonly isRepeat: boolean;
}

/** Makes one attempt. It may reply before it returns. A probe has no `onReply`, and may be dropped. */
export type Post = (mail: Mail, onReply?: OnReply) => Cancel | undefined;

/** Whether it names a group of another domain, as `bank@east` does. No local group's name has that sign. */
export function isForeign(group: string): boolean {
  return group.includes('@');
}

/** Whether it says only that the callee was not reached, or has stopped. Such a reply must not go into the caller's log. */
export function isSetback(reply: Reply): boolean {
  return isFailure(reply) && ['unavailable', 'interrupted'].includes(failureOf(reply).code);
}

interface Letter {
  readonly call: number;
  readonly entry: Entry;
  isRepeat: boolean;
  /** Set while an attempt is under way. */
  attempt: { cancel?: Cancel | undefined } | undefined;
}

/** The unanswered calls from one caller to one group, oldest first. */
interface Channel {
  readonly from: Origin;
  readonly group: string;
  readonly letters: Map<number, Letter>;
  newest: number;
  retryMs: number;
  /** Since the last answer. */
  waitedMs: number;
  cancelRetry: Cancel | undefined;
}

export class Courier {
  readonly #channels = new Map<Origin, Map<string, Channel>>();
  #isStopped = false;

  constructor(
    private readonly clock: Pick<Clock, 'after'>,
    private readonly post: Post,
  ) {}

  route(from: Origin, output: Routed): void {
    if (this.#isStopped) return;
    const { group, entry } = output;
    if (output.kind === 'probe') return void this.post({ group, entry, isRepeat: false });
    const channel = this.#channelOf(from, group);
    const { call, isRepeat } = output;
    if (channel.letters.has(call)) return;
    const letter: Letter = { call, entry, isRepeat, attempt: undefined };
    const after = channel.letters.has(channel.newest) ? channel.newest : 0;
    channel.letters.set((channel.newest = call), letter);
    if (channel.cancelRetry === undefined) this.#send(channel, letter, after);
  }

  stop(): void {
    this.#isStopped = true;
    for (const { letters, cancelRetry } of [...this.#channels.values()].flatMap((each) => [
      ...each.values(),
    ])) {
      cancelRetry?.();
      for (const { attempt } of letters.values()) attempt?.cancel?.();
    }
    this.#channels.clear();
  }

  #channelOf(from: Origin, group: string): Channel {
    const channels = this.#channels.get(from) ?? new Map<string, Channel>();
    const channel = channels.get(group) ?? {
      ...{ from, group, letters: new Map<number, Letter>(), newest: 0 },
      ...{ retryMs: FIRST_RETRY_MS, waitedMs: 0, cancelRetry: undefined },
    };
    this.#channels.set(from, channels.set(group, channel));
    return channel;
  }

  /** The callee takes it only once it has taken the call `after`, or else a later one could shut an earlier one out. */
  #send(channel: Channel, letter: Letter, after: number): void {
    const { entry: made, isRepeat } = letter;
    const isCall = made.kind === 'call' && made.identity.kind === 'group';
    const entry = isCall ? { ...made, identity: { ...made.identity, after } } : made;
    const attempt: Letter['attempt'] = (letter.attempt = {});
    attempt.cancel = this.post({ group: channel.group, entry, isRepeat }, (reply) => {
      if (letter.attempt !== attempt || this.#isStopped) return;
      letter.attempt = undefined;
      this.#answered(channel, letter, reply);
    });
  }

  #answered(channel: Channel, letter: Letter, reply: Reply): void {
    const { from, group, letters } = channel;
    const { code = '', message = '' } = isFailure(reply) ? failureOf(reply) : {};
    if (isSetback(reply)) {
      letter.isRepeat ||= code === 'interrupted';
      channel.cancelRetry ??= this.clock.after(channel.retryMs, () => this.#retry(channel, message));
      return;
    }
    letters.delete(letter.call);
    [channel.retryMs, channel.waitedMs] = [FIRST_RETRY_MS, 0];
    if (letters.size === 0) this.#forget(channel);
    // Such a failure may have been made on the way, so it does not show that the calls before this one have arrived.
    else if (
      letter.call === channel.newest &&
      isFailure(reply) &&
      outcomeOf(failureOf(reply).code) !== 'failed'
    )
      channel.newest = [...letters.keys()].at(-1) ?? 0;
    // It may have run there, so "not executed" could be a lie.
    const isInDoubt = letter.isRepeat && DEAD_ENDS.includes(code);
    const given = isInDoubt
      ? failure('stalled', `${group} was gone before it had answered. ${message}`)
      : reply;
    from.deliver({ kind: 'reply', call: letter.call, reply: given });
  }

  #forget({ from, group, cancelRetry }: Channel): void {
    cancelRetry?.();
    const channels = this.#channels.get(from);
    channels?.delete(group);
    if (channels?.size === 0) this.#channels.delete(from);
  }

  #retry(channel: Channel, problem: string): void {
    const { from, group, letters, waitedMs, retryMs } = channel;
    if (waitedMs < WARN_AFTER_MS && waitedMs + retryMs >= WARN_AFTER_MS)
      from.report('warn', `Calls to ${group} wait until it can be reached. ${problem}`);
    channel.waitedMs += retryMs;
    [channel.cancelRetry, channel.retryMs] = [undefined, Math.min(2 * retryMs, MAX_RETRY_MS)];
    let after = 0;
    for (const letter of [...letters.values()]) {
      if (letter.attempt === undefined && letters.has(letter.call)) this.#send(channel, letter, after);
      // The way is still shut.
      if ((channel.cancelRetry as Cancel | undefined) !== undefined) return;
      if (letters.has(letter.call)) after = letter.call;
    }
  }
}
