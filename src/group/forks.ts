/**
 * The stateless style. Each member catches up with the log, and then forks: it goes on alone, on entries that are
 * stored nowhere. A member that is lost is replaced by a new fork of the logged state.
 */
import { crc32 } from 'node:zlib';
import { passingId } from '../base/identity.js';
import { failure, type Reply } from '../base/reply.js';
import { toHex } from '../base/text.js';
import type { Entry } from '../logging/entries.js';
import { SEED_BYTES } from '../realm/outside/random.js';
import type { FromMember } from '../replica/messages.js';
import type { Context, OnReply } from './context.js';
import type { Fault } from './faults.js';
import type { Link } from './link.js';
import type { Members } from './members.js';
import { remember } from './recent.js';
import { Sideline } from './sideline.js';

/** No log knows this session, so a client opens another once the group keeps one again. */
const NO_SESSION: Reply = '="0"';

/** Other groups' forks come and go, so only the senders that were heard from last are kept. */
const MAX_SENDERS = 4096;

interface Job {
  readonly entry: Entry;
  readonly onReply: OnReply | undefined;
  readonly isFromGroup: boolean;
}

interface Fork {
  /** Undefined until the member has forked. */
  sideline: Sideline | undefined;
  /** In the order in which they were given to it. */
  readonly jobs: Set<Job>;
  /** It is about to be removed, and gets no more. */
  isRetired?: true;
}

/** The group that an entry comes from, if one does. */
function senderOf(entry: Entry): string | undefined {
  if (entry.kind === 'probe') return entry.group;
  return entry.kind === 'call' && entry.identity.kind === 'group' ? entry.identity.group : undefined;
}

const lengthOf = (entry: Entry): number => (entry.kind === 'call' ? entry.args.length : 0);

export class Forks {
  /** Whether calls go to forks. */
  isOn = false;
  /** Clients' calls wait while the log, or the forks, come to rest. Other groups' calls may be needed for that. */
  isHolding = false;
  /** Of the arguments in `load`. */
  loadLength = 0;
  readonly #forks = new Map<Link, Fork>();
  #waiting: Job[] = [];
  /** For each group that has called a fork, its last such call; and the fork that has its calls. */
  readonly #lastCalls = new Map<string, number>();
  readonly #homes = new Map<string, Link>();
  #turn = 0;

  constructor(
    private readonly context: Context,
    private readonly members: Members,
    private readonly changed: () => void,
  ) {}

  /** Entries that have been taken and not answered. */
  get load(): number {
    let load = this.#waiting.length;
    for (const { jobs } of this.#forks.values()) load += jobs.size;
    return load;
  }

  get isIdle(): boolean {
    return this.load === this.#waiting.length;
  }

  has(link: Link): boolean {
    return this.#forks.get(link)?.sideline !== undefined;
  }

  /** Takes an entry that would otherwise go to the log. */
  take(entry: Entry, onReply: OnReply | undefined): void {
    this.loadLength += lengthOf(entry);
    this.#dispatch({ entry, onReply, isFromGroup: senderOf(entry) !== undefined });
  }

  /** A call for the log must not wait for an earlier one that went to a fork. */
  forLog(entry: Entry): Entry {
    if (this.#lastCalls.size === 0 || entry.kind !== 'call' || entry.identity.kind !== 'group') return entry;
    const { identity } = entry;
    return identity.after > (this.#lastCalls.get(identity.group) ?? 0)
      ? entry
      : { ...entry, identity: { ...identity, after: 0 } };
  }

  /** Forks a member, if it has applied the whole log. */
  consider(link: Link, committed: number): void {
    if (!this.isOn || !link.isCurrent || link.applied < committed || link.epoch === 0) return;
    if (link.isAhead) return;
    const { context } = this;
    const fork: Fork = { sideline: undefined, jobs: new Set() };
    const [id, seed] = [
      passingId(context.name, toHex(context.entropy.bytes(6))),
      context.entropy.bytes(SEED_BYTES),
    ];
    this.#forks.set(link, fork);
    link.stepAside();
    void link.ask('fork', { id, seed }).then((asked) => {
      if (asked === undefined || link.isEnded) return;
      const sideline = (fork.sideline = new Sideline(context, link, asked.answer));
      const reply = failure(
        'interrupted',
        'Its reply goes to the log, which rests while the group is stateless.',
      );
      for (const call of asked.answer.awaited) sideline.deliver({ kind: 'reply', call, reply });
      for (const job of this.#waiting.splice(0)) this.#dispatch(job);
      this.changed();
    });
  }

  message(link: Link, message: FromMember): void {
    this.#forks.get(link)?.sideline?.take(message);
  }

  /** Another group's calls go to the next fork. Clients are told, and retry, unless their call may be what ended it. */
  ended(link: Link, fault: Fault | undefined): void {
    const fork = this.#forks.get(link);
    if (fork === undefined) return;
    this.#forks.delete(link);
    const jobs = [...fork.jobs];
    fork.jobs.clear();
    fork.sideline?.stop();
    const isSuspect = fault?.cause === 'hung' || fault?.cause === 'out-of-memory';
    const reply = failure(
      isSuspect ? 'stalled' : 'interrupted',
      `Member ${link.id} ended before it had answered${fault ? `: ${fault.text}` : '.'}`,
    );
    const isRepeated = ({ isFromGroup }: Job): boolean => isFromGroup && !isSuspect;
    for (const job of [...jobs.filter(isRepeated), ...this.#waiting.splice(0)]) this.#dispatch(job);
    for (const job of jobs) if (!isRepeated(job)) this.#answer(job, reply);
    this.changed();
  }

  begin(): void {
    [this.isOn, this.isHolding] = [true, false];
  }

  retire(link: Link): void {
    const fork = this.#forks.get(link);
    if (fork) fork.isRetired = true;
  }

  loadOf(link: Link): number {
    return this.#forks.get(link)?.jobs.size ?? 0;
  }

  /** Gives back the entries that wait, in order. */
  end(): Job[] {
    this.isHolding = false;
    this.#homes.clear();
    for (const { entry } of this.#waiting) this.loadLength -= lengthOf(entry);
    return this.#waiting.splice(0);
  }

  #answer({ entry, onReply }: Job, reply: Reply): void {
    this.loadLength -= lengthOf(entry);
    onReply?.(reply);
  }

  #choose(entry: Entry): Link | undefined {
    const links = this.members.links.filter((link) => this.has(link) && !this.#forks.get(link)?.isRetired);
    // A retry finds its first reply, for as long as the members stay the same.
    if (entry.kind === 'call' && entry.identity.kind === 'key')
      return links[crc32(entry.identity.key) % links.length];
    const turn = this.#turn++ % links.length;
    const [idlest] = [...links.slice(turn), ...links.slice(0, turn)].sort(
      (a, b) => this.loadOf(a) - this.loadOf(b),
    );
    const sender = senderOf(entry);
    if (sender === undefined || idlest === undefined) return idlest;
    // One group's calls have to arrive in order.
    const home = links.find((link) => link === this.#homes.get(sender)) ?? idlest;
    remember(this.#homes, sender, home, MAX_SENDERS);
    return home;
  }

  #dispatch(job: Job): void {
    const link = this.isOn && (job.isFromGroup || !this.isHolding) ? this.#choose(job.entry) : undefined;
    const fork = link && this.#forks.get(link);
    let { entry } = job;
    if (fork?.sideline === undefined) {
      this.#waiting.push(job);
      return;
    }
    if (entry.kind === 'open-session' || entry.kind === 'close-session') {
      job.onReply?.(entry.kind === 'open-session' ? NO_SESSION : '=null');
      return;
    }
    if (entry.kind === 'call' && entry.identity.kind === 'group') {
      remember(this.#lastCalls, entry.identity.group, entry.identity.call, MAX_SENDERS);
      entry = { ...entry, identity: { ...entry.identity, after: 0 } };
    }
    if (entry.kind === 'call') fork.jobs.add(job);
    fork.sideline.deliver(entry, (reply) => {
      if (fork.jobs.delete(job)) this.#answer(job, reply);
      this.changed();
    });
  }
}
