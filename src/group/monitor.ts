/** Looks at the members that have work to do, and has those taken out that are hung, swollen, ill or far behind. */
import type { Cancel } from '../base/environment.js';
import { Phase } from '../replica/pulse.js';
import type { Context } from './context.js';
import type { Link } from './link.js';
import type { Members } from './members.js';

/** Work that may rightly take long gets this many times the time-out. */
const PATIENCE = 20;
/** A step that takes this share of the time-out might take all of it another time. */
const SLOW_SHARE = 1 / 6;
const MAX_DELAY_MS = 20;
const FIRST_HEALTH_BACKOFF_MS = 1000;
const MAX_HEALTH_BACKOFF_MS = 60_000;

export interface MonitorParts {
  readonly context: Context;
  readonly members: Members;
  released(): number;
  /** The last position that some replica is known to have got past. */
  completed(): number;
  slowAt(position: number): void;
}

interface Watch {
  beats: number;
  stillMs: number;
  /** The node's memory when the member was first seen at its present beat. */
  memoryBytes: number;
  /** Where it stood when it was last asked whether it is alive. */
  askedAt: number;
}

export class Monitor {
  /** Members that are behind because they were asked for their state. They count again once they have caught up. */
  readonly excused = new WeakSet<Link>();
  readonly #watches = new WeakMap<Link, Watch>();
  #cancel: Cancel | undefined;
  #isStopped = false;
  #healthBackoffMs = 0;
  #nextIllnessAt = 0;

  constructor(private readonly parts: MonitorParts) {}

  /** It sleeps while no member has anything to do. */
  wake(): void {
    if (this.#cancel || this.#isStopped) return;
    const { clock, properties } = this.parts.context;
    const [since, intervalMs] = [clock.elapsed(), properties.monitorIntervalMs];
    this.#cancel = clock.after(intervalMs, () => {
      this.#cancel = undefined;
      // While this thread stood still, the members may have too.
      this.#look(Math.min(clock.elapsed() - since, 2 * intervalMs));
    });
  }

  stop(): void {
    this.#isStopped = true;
    this.#cancel?.();
  }

  /** How long to hold back the next record, so that the slowest member can catch up. */
  get delayMs(): number {
    const { slowLagEntries, evictLagEntries } = this.parts.context.properties;
    let lag = 0;
    this.parts.members.each((link) => (lag = Math.max(lag, this.#lagOf(link, slowLagEntries))));
    if (lag <= slowLagEntries) return 0;
    return Math.min(
      MAX_DELAY_MS,
      1 + (MAX_DELAY_MS * (lag - slowLagEntries)) / (evictLagEntries - slowLagEntries + 1),
    );
  }

  /** 0 for a member that is not to blame for being behind. */
  #lagOf(link: Link, slowLagEntries: number): number {
    const lag = this.parts.released() - link.applied;
    if (lag <= slowLagEntries) return 0;
    return link.executes && this.parts.members.wasLive(link) && !this.excused.has(link) ? lag : 0;
  }

  #look(elapsedMs: number): void {
    const { members, context } = this.parts;
    const links = members.everyLink;
    const isInService = ({ pulse }: Link): boolean =>
      pulse.phase === Phase.Step || pulse.phase === Phase.Aside;
    const running = links.filter(isInService).length;
    const memoryBytes = running > 0 ? (context.workers.memoryBytes?.() ?? 0) : 0;
    for (const link of links) {
      const watch = this.#watches.get(link) ?? { beats: -1, stillMs: 0, memoryBytes, askedAt: -1 };
      this.#watches.set(link, watch);
      const { beats } = link.pulse;
      if (beats === watch.beats && link.load > 0) watch.stillMs += elapsedMs;
      else Object.assign(watch, { beats, stillMs: 0, memoryBytes });
      const grownBytes =
        isInService(link) && watch.memoryBytes > 0 ? (memoryBytes - watch.memoryBytes) / running : 0;
      if (!link.isEnded) this.#judge(link, watch, grownBytes);
      if (link.load > 0) this.wake();
    }
  }

  #judge(link: Link, watch: Watch, grownBytes: number): void {
    const { members, context } = this.parts;
    const { monitorTimeoutMs, memoryLimitMb, slowLagEntries, evictLagEntries } = context.properties;
    const { phase, place } = link.pulse;
    const position = place?.step.position;
    const isKnownToEnd =
      link.role !== 'aside' && !members.wasLive(link) && (position ?? Infinity) <= this.parts.completed();
    const isPatient = phase === Phase.Heavy || phase === Phase.HeavyStep || isKnownToEnd;
    const limitMs = monitorTimeoutMs * (isPatient ? PATIENCE : 1);
    const where = position === undefined ? '' : ` at position ${position}`;
    if (link.load === 0) this.excused.delete(link);
    if (position !== undefined && link.role !== 'aside' && watch.stillMs >= monitorTimeoutMs * SLOW_SHARE)
      this.parts.slowAt(position);

    if (watch.stillMs >= limitMs)
      members.takeOut(link, {
        cause: 'hung',
        position,
        text: `it has stood still${where} for ${limitMs} ms.`,
      });
    else if (grownBytes > memoryLimitMb * 2 ** 20 && !isKnownToEnd)
      members.takeOut(link, {
        cause: 'out-of-memory',
        position,
        text: `it has taken more than ${memoryLimitMb} MiB${where} without blocking.`,
      });
    else if (this.#lagOf(link, slowLagEntries) > evictLagEntries)
      members.takeOut(link, {
        cause: 'slow',
        position: link.applied,
        text: `it is more than ${evictLagEntries} entries behind.`,
      });
    else if (
      context.profile?.hasHealthHook &&
      link.isLive &&
      link.role !== 'warm' &&
      link.role !== 'cold' &&
      watch.askedAt !== link.applied
    ) {
      // Nothing that a service can see changes between entries, so it is asked once at each position.
      watch.askedAt = link.applied;
      void link
        .ask('health', null)
        .then((asked) => typeof asked?.answer === 'string' && this.#onIllness(link, watch, asked.answer));
    }
  }

  /** A service that is ill because of its state is ill again once it is rebuilt, so this goes ever more slowly. */
  #onIllness(link: Link, watch: Watch, text: string): void {
    const now = this.parts.context.clock.elapsed();
    if (now < this.#nextIllnessAt) {
      watch.askedAt = -1;
      this.wake();
      return;
    }
    const isRecent = now < this.#nextIllnessAt + MAX_HEALTH_BACKOFF_MS;
    this.#healthBackoffMs = Math.min(
      (isRecent && 2 * this.#healthBackoffMs) || FIRST_HEALTH_BACKOFF_MS,
      MAX_HEALTH_BACKOFF_MS,
    );
    this.#nextIllnessAt = now + this.#healthBackoffMs;
    this.parts.members.takeOut(link, { cause: 'unhealthy', position: link.applied, text });
  }
}
