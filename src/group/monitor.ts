/** Looks at the members that have work to do, and has those taken out that are hung, swollen, ill or far behind. */
import type { Cancel } from '../base/environment.js';
import type { Properties } from '../base/properties.js';
import { Phase } from '../replica/pulse.js';
import { Allowance } from './allowance.js';
import type { Context } from './context.js';
import { Health } from './health.js';
import type { Link } from './link.js';
import type { Members } from './members.js';

/** Work that may rightly take long gets this many times the time-out. */
const PATIENCE = 20;
/** No property may keep a node from starting, since only a running one can unset it. */
const MIN_PATIENCE_AT_START_MS = 60_000;
/** A step that takes this share of its time or its memory might take all of it another time. */
const SLOW_SHARE = 1 / 6;
const MAX_DELAY_MS = 20;
const HEAVY = [Phase.Heavy, Phase.HeavyStep, Phase.Capture];

export interface MonitorParts {
  readonly context: Context;
  readonly members: Members;
  released(): number;
  /** The last position that some replica is known to have got past. */
  completed(): number;
  slowAt(position: number): void;
  limitsAt(position: number): Pick<Properties, 'monitorTimeoutMs' | 'memoryLimitMb'>;
}

interface Watch {
  beats: number;
  stillMs: number;
  /** The node's memory when the member was first seen at its present beat. */
  memoryBytes: number;
  readonly allowance: Allowance;
}

export class Monitor {
  /** Members that are behind because they were asked for their state. They count again once they have caught up. */
  readonly excused = new WeakSet<Link>();
  readonly #watches = new WeakMap<Link, Watch>();
  #cancel: Cancel | undefined;
  #isStopped = false;
  readonly #health: Health;

  constructor(private readonly parts: MonitorParts) {
    this.#health = new Health(parts.context, parts.members, () => this.wake());
  }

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
    this.#health.stop();
  }

  /** How long to hold back the next record, so that the slowest member can catch up. */
  get delayMs(): number {
    const { slowLagEntries, evictLagEntries } = this.parts.context.properties;
    let lag = 0;
    this.parts.members.each((link) => {
      const allowed = Math.min(this.#watches.get(link)?.allowance.entries ?? 0, evictLagEntries / 2);
      lag = Math.max(lag, this.#lagOf(link, slowLagEntries) - allowed);
    });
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
    const sharedBytes = running > 0 ? (context.workers.memoryBytes?.() ?? 0) : 0;
    for (const link of links) {
      const [memoryBytes, sharers] = [link.memoryBytes ?? sharedBytes, link.node === undefined ? running : 1];
      const watch = this.#watches.get(link) ?? {
        beats: -1,
        stillMs: 0,
        memoryBytes,
        allowance: new Allowance(),
      };
      this.#watches.set(link, watch);
      const { beats } = link.pulse;
      if (beats === watch.beats && link.load > 0) watch.stillMs += link.isInSight ? elapsedMs : 0;
      else Object.assign(watch, { beats, stillMs: 0, memoryBytes });
      const grownBytes =
        isInService(link) && watch.memoryBytes > 0 ? (memoryBytes - watch.memoryBytes) / sharers : 0;
      if (!link.isEnded) this.#judge(link, watch, grownBytes);
      if (link.load > 0) this.wake();
    }
  }

  #judge(link: Link, watch: Watch, grownBytes: number): void {
    const { members, context } = this.parts;
    const { slowLagEntries, evictLagEntries } = context.properties;
    const { phase, place } = link.pulse;
    const position = link.role === 'aside' ? undefined : place?.step.position;
    const { monitorTimeoutMs, memoryLimitMb } = this.parts.limitsAt(position ?? Infinity);
    const isKnownToEnd = !members.wasLive(link) && (position ?? Infinity) <= this.parts.completed();
    const isStarting =
      link.pulse.beats === 0 || (members.isStarting && (place === undefined || isKnownToEnd));
    const isLong = isStarting || isKnownToEnd || HEAVY.includes(phase);
    const limitMs = Math.max(
      monitorTimeoutMs * (isLong ? PATIENCE : 1),
      isStarting ? MIN_PATIENCE_AT_START_MS : 0,
    );
    const [late, swollen] = [watch.stillMs / monitorTimeoutMs, grownBytes / (memoryLimitMb * 2 ** 20)];
    const where = position === undefined ? '' : ` at position ${position}`;
    if (link.load === 0) this.excused.delete(link);
    const lag = this.#lagOf(link, slowLagEntries);
    watch.allowance.note(lag, HEAVY.includes(phase));
    if (position !== undefined && Math.max(late, swollen) >= SLOW_SHARE) this.parts.slowAt(position);

    if (watch.stillMs >= limitMs) {
      if (phase === Phase.Aside) this.#health.hung(link);
      members.takeOut(link, {
        cause: 'hung',
        position,
        text: `it has stood still${where} for ${limitMs} ms.`,
      });
    } else if (swollen > 1 && !isKnownToEnd)
      members.takeOut(link, {
        cause: 'out-of-memory',
        position,
        text: `it has taken more than ${memoryLimitMb} MiB${where} without blocking.`,
      });
    else if (lag - watch.allowance.entries > evictLagEntries)
      members.takeOut(link, {
        cause: 'slow',
        position: link.applied,
        text: `it is more than ${evictLagEntries} entries behind.`,
      });
    else this.#health.check(link);
  }
}
