import { type Outcome, outcomeOf } from '../base/errors.js';
import { failureOf, isFailure } from '../base/reply.js';
import type { ClusterStatus, GroupStatus, NodeStatus } from '../base/status.js';
import type { OnReply } from '../protocol/backend.js';

const GAUGES: readonly (readonly [name: string, help: string, read: (group: GroupStatus) => number])[] = [
  [
    'serving',
    'Whether the group takes calls.',
    ({ state, problem }) => Number(state === 'serving' && !problem),
  ],
  ['log_position', 'The last position in the log.', ({ position }) => position],
  [
    'checkpoint_position',
    'The position of the newest checkpoint, or 0.',
    ({ checkpoint }) => checkpoint ?? 0,
  ],
  [
    'checkpoint_failing',
    'Whether the latest checkpoint came to nothing.',
    (group) => Number(!!group.checkpointProblem),
  ],
  [
    'live_members',
    'Members that have caught up.',
    ({ members }) => members.filter(({ state }) => state === 'live').length,
  ],
  [
    'lag_entries',
    'How far the slowest member is behind the log.',
    (group) => Math.max(0, ...group.members.map(({ applied }) => group.position - applied)),
  ],
];

const CLUSTER_GAUGES: readonly (readonly [
  name: string,
  help: string,
  read: (cluster: ClusterStatus) => number,
])[] = [
  [
    'nodes',
    'Nodes that this one hears, and that serve.',
    ({ nodes }) => nodes.filter(({ state }) => state === 'serving').length,
  ],
  [
    'relayed_nodes',
    'Nodes that this one hears only through another.',
    ({ nodes }) => nodes.filter(({ isRelayed }) => isRelayed).length,
  ],
  [
    'clock_error_seconds',
    "How far this host's clock is ahead of the cluster's, if that is too far to use it.",
    ({ clockErrorMs }) => clockErrorMs / 1000,
  ],
];

function groupGaugesIn({ node }: ClusterStatus): typeof GAUGES {
  return [
    ['leading', 'Whether this node leads the group.', ({ leader }) => Number(leader === node)],
    [
      'log_entries',
      'Entries of the log that etcd holds.',
      ({ position, oldest = 1 }) => position + 1 - oldest,
    ],
  ];
}

/** Counts in plain numbers on the path of a call, and builds the Prometheus text only when it is asked for. */
export class Metrics {
  readonly #calls = new Map<string, Record<Outcome | 'ok', number>>();

  constructor(private readonly status: () => NodeStatus) {}

  counting(group: string, onReply: OnReply): OnReply {
    return (reply) => {
      this.#countsOf(group)[isFailure(reply) ? outcomeOf(failureOf(reply).code) : 'ok']++;
      onReply(reply);
    };
  }

  async text(): Promise<string> {
    const { Counter, Gauge, Registry } = await import('prom-client');
    const registry = new Registry();
    const registers = [registry];
    const { groups: byName, cluster } = this.status();
    const groups = Object.entries(byName);
    const help = 'Calls from outside that were answered.';
    const calls = new Counter({
      name: 'lockstep_calls_total',
      help,
      labelNames: ['group', 'outcome'],
      registers,
    });
    for (const [group] of groups) {
      for (const [outcome, count] of Object.entries(this.#countsOf(group)))
        calls.inc({ group, outcome }, count);
    }
    for (const [name, help, read] of [...GAUGES, ...(cluster ? groupGaugesIn(cluster) : [])]) {
      const gauge = new Gauge({ name: `lockstep_${name}`, help, labelNames: ['group'], registers });
      for (const [group, status] of groups) gauge.set({ group }, read(status));
    }
    if (cluster)
      for (const [name, help, read] of CLUSTER_GAUGES)
        new Gauge({ name: `lockstep_${name}`, help, registers }).set(read(cluster));
    return registry.metrics();
  }

  #countsOf(group: string): Record<Outcome | 'ok', number> {
    let counts = this.#calls.get(group);
    if (counts === undefined)
      this.#calls.set(group, (counts = { ok: 0, failed: 0, 'not-executed': 0, unknown: 0 }));
    return counts;
  }
}
