import type { Clock } from '../base/environment.js';
import { outcomeOf } from '../base/errors.js';
import type { FaultCause, GroupNews } from '../base/events.js';
import { failureOf, isFailure } from '../base/reply.js';
import type { Overview, Thresholds } from '../base/watching.js';
import type { Vitals } from '../group/inspector.js';
import type { Admin, OnReply } from '../protocol/backend.js';
import { Traffic } from './traffic.js';

interface Counts {
  readonly traffic: Traffic;
  readonly faults: Record<FaultCause, number>;
  isolated: number;
}

const NO_FAULTS: Counts['faults'] = {
  crashed: 0,
  killed: 0,
  hung: 0,
  'out-of-memory': 0,
  unhealthy: 0,
  diverged: 0,
  slow: 0,
};
const SPARE_GROUPS = 64;

/** Counts in plain numbers on the path of a call, and builds the Prometheus text or an overview only when it is asked for. */
export class Metrics {
  readonly #counts = new Map<string, Counts>();
  readonly #since: number;
  /** At this many, the counts of groups that were deleted are dropped. */
  #sweepAt = SPARE_GROUPS;

  constructor(
    private readonly clock: Clock,
    private readonly node: Pick<Admin, 'status' | 'properties'>,
    private readonly vitalsOf: (group: string) => Vitals | undefined,
  ) {
    this.#since = clock.elapsed();
  }

  counting(group: string, onReply: OnReply): OnReply {
    const { clock } = this;
    const { traffic } = this.#countsOf(group);
    const startedAt = clock.elapsed();
    return (reply) => {
      traffic.add(isFailure(reply) ? outcomeOf(failureOf(reply).code) : 'ok', startedAt, clock.elapsed());
      onReply(reply);
    };
  }

  note(group: string, news: GroupNews): void {
    if (news.kind === 'fault') this.#countsOf(group).faults[news.cause] += news.members.length;
    else if (news.kind === 'isolated') this.#countsOf(group).isolated++;
  }

  async text(): Promise<string> {
    const { prometheusText } = await import('./prometheus.js');
    const { groups, cluster } = this.node.status();
    const figures = Object.entries(groups).map(([group, status]) => ({
      ...this.#countsOf(group),
      ...{ group, status, vitals: this.vitalsOf(group) },
    }));
    return prometheusText(figures, cluster);
  }

  overview(group: string | undefined): Overview {
    const [status, at, now] = [this.node.status(), this.clock.now(), this.clock.elapsed()];
    const names = Object.keys(status.groups);
    const traffic = group !== undefined && names.includes(group) ? this.#countsOf(group).traffic : undefined;
    return {
      ...status,
      at,
      rates: Object.fromEntries(names.map((name) => [name, this.#countsOf(name).traffic.rate(now)])),
      thresholds: Object.fromEntries(names.map((name) => [name, this.#thresholdsOf(name)])),
      history: traffic?.history(this.#since, now, at - now) ?? [],
    };
  }

  #thresholdsOf(group: string): Thresholds {
    const { minReplicas, slowLagEntries } = this.node.properties(group).inForce;
    return { minReplicas, slowLagEntries };
  }

  #countsOf(group: string): Counts {
    let counts = this.#counts.get(group);
    if (counts) return counts;
    if (this.#counts.size >= this.#sweepAt) this.#sweep();
    this.#counts.set(group, (counts = { traffic: new Traffic(), faults: { ...NO_FAULTS }, isolated: 0 }));
    return counts;
  }

  #sweep(): void {
    const { groups } = this.node.status();
    for (const group of this.#counts.keys()) if (!Object.hasOwn(groups, group)) this.#counts.delete(group);
    this.#sweepAt = 2 * this.#counts.size + SPARE_GROUPS;
  }
}
