/** The text of /metrics. It is loaded at the first scrape. docs/monitoring.md lists the metrics. */
import { readdir } from 'node:fs/promises';
import { Counter, Gauge, type Metric, Registry } from 'prom-client';
import { BOUNDS_MS, type Durations } from '../base/durations.js';
import type { FaultCause } from '../base/events.js';
import { greatestLagOf, outageOf } from '../base/health.js';
import type { ClusterStatus, GroupStatus } from '../base/status.js';
import type { Vitals } from '../group/inspector.js';
import type { Traffic } from './traffic.js';

export interface GroupFigures {
  readonly group: string;
  readonly status: GroupStatus;
  readonly traffic: Traffic;
  readonly faults: Readonly<Record<FaultCause, number>>;
  readonly isolated: number;
  /** In a cluster only the group's leader has these. */
  readonly vitals: Vitals | undefined;
}

/** Of the finer buckets, only those are given whose bound has these digits. */
const ROUND_BOUND = /^(?:0\.)?(?:1|2\.?5|5)0*$/;

/** A number, or one for each value of the metric's second label. Undefined leaves the group out. */
type Reading = number | Readonly<Record<string, number>> | undefined;
type Row = readonly [name: string, help: string, read: (group: GroupFigures) => Reading, label?: string];

const secondsOf = (ms: number | undefined): number | undefined => ms && ms / 1000;

/** A name that ends in `_total` is a counter's. */
const FIGURES: readonly Row[] = [
  ['calls_total', 'Calls from outside that were answered.', ({ traffic }) => traffic.outcomes, 'outcome'],
  ['faults_total', 'Members that were taken out.', ({ faults }) => faults, 'cause'],
  ['isolations_total', 'Steps that never ended, and were left out.', ({ isolated }) => isolated],
  [
    'backlog_entries',
    'Entries that were accepted, and whose output has not left.',
    ({ vitals }) => vitals?.backlog,
  ],
  [
    'unanswered_calls',
    'Calls in the log whose callers wait: queued, running or parked.',
    ({ vitals }) => vitals?.unanswered,
  ],
  [
    'log_appended_bytes_total',
    'Bytes of entries that were appended to the log.',
    ({ vitals }) => vitals?.appendedBytes,
  ],
  ['checkpoints_total', 'Attempts at a checkpoint.', ({ vitals }) => vitals?.checkpoints.attempts, 'outcome'],
  [
    'checkpoint_age_seconds',
    'The time since the newest checkpoint, or since the start if it is older.',
    ({ vitals }) => secondsOf(vitals?.checkpointAgeMs),
  ],
  [
    'checkpoint_duration_seconds',
    'How long the newest checkpoint took, from its marker until it was durable.',
    ({ vitals }) => secondsOf(vitals?.checkpoints.last?.durationMs),
  ],
  [
    'checkpoint_size_bytes',
    'The size of the newest checkpoint.',
    ({ vitals }) => vitals?.checkpoints.last?.bytes,
  ],
];

const HISTOGRAMS: readonly (readonly [
  name: string,
  help: string,
  read: (group: GroupFigures) => Durations | undefined,
])[] = [
  [
    'call_duration_seconds',
    'How long calls from outside took to be answered.',
    ({ traffic }) => traffic.durations,
  ],
  [
    'log_append_duration_seconds',
    'How long records took to become durable.',
    ({ vitals }) => vitals?.appends,
  ],
];

const GAUGES: readonly (readonly [name: string, help: string, read: (group: GroupStatus) => number])[] = [
  [
    'serving',
    'Whether the group takes calls, and has a member to answer them.',
    (group) => Number(outageOf(group) === undefined),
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
    'How far the slowest member that executes the log is behind it.',
    (group) => greatestLagOf(group) ?? 0,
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

function metricOf(name: string, help: string, labelNames: string[] = []): Counter | Gauge {
  const options = { name, help, labelNames, registers: [] };
  return name.endsWith('_total') ? new Counter(options) : new Gauge(options);
}

function single(name: string, help: string, value: number): Metric {
  const metric = metricOf(name, help);
  metric.inc(value);
  return metric;
}

function byGroup([name, help, read, label = '']: Row, groups: readonly GroupFigures[]): Metric {
  const metric = metricOf(`lockstep_${name}`, help, label ? ['group', label] : ['group']);
  for (const figures of groups) {
    const [{ group }, reading = {}] = [figures, read(figures)];
    if (typeof reading === 'number') metric.inc({ group }, reading);
    else for (const [kind, count] of Object.entries(reading)) metric.inc({ group, [label]: kind }, count);
  }
  return metric;
}

/** prom-client's own takes observations only one by one. A registry asks no more of a metric than this has. */
function histogram(
  [short, help, read]: (typeof HISTOGRAMS)[number],
  groups: readonly GroupFigures[],
): Metric {
  const name = `lockstep_${short}`;
  const values = groups.flatMap((figures) => {
    const [{ group }, durations] = [figures, read(figures)];
    if (durations === undefined) return [];
    let count = 0;
    const buckets = BOUNDS_MS.flatMap((boundMs, bucket) => {
      count += durations.counts[bucket] as number;
      if (boundMs < Infinity && !ROUND_BOUND.test(String(boundMs))) return [];
      const le = boundMs < Infinity ? Number(`${boundMs}e-3`) : '+Inf';
      return { metricName: `${name}_bucket`, labels: { group, le }, value: count };
    });
    return [
      ...buckets,
      { metricName: `${name}_sum`, labels: { group }, value: durations.sumMs / 1000 },
      { metricName: `${name}_count`, labels: { group }, value: count },
    ];
  });
  return { name, get: () => ({ name, help, type: 'histogram', values }) } as unknown as Metric;
}

/** prom-client's default metrics would wake an idle node every 10 ms, to time its event loop. */
async function processMetrics(): Promise<Metric[]> {
  const [{ user, system }, { rss, heapUsed }] = [process.cpuUsage(), process.memoryUsage()];
  // Only Linux has it.
  const files = await readdir('/proc/self/fd').catch(() => undefined);
  return [
    single('process_cpu_seconds_total', 'Processor time of all threads.', (user + system) / 1e6),
    single('process_resident_memory_bytes', 'Resident memory of all threads.', rss),
    single(
      'process_start_time_seconds',
      'When the process started, since 1970.',
      performance.timeOrigin / 1000,
    ),
    ...(files ? [single('process_open_fds', 'Open file descriptors.', files.length)] : []),
    single('nodejs_heap_size_used_bytes', "The heap of the node's own thread.", heapUsed),
    single(
      'nodejs_eventloop_active_seconds_total',
      "Time in which the node's own thread was busy.",
      performance.eventLoopUtilization().active / 1000,
    ),
  ];
}

export async function prometheusText(
  groups: readonly GroupFigures[],
  cluster: ClusterStatus | undefined,
): Promise<string> {
  const gauges = [...GAUGES, ...(cluster ? groupGaugesIn(cluster) : [])].map(([name, help, read]): Row => [
    name,
    help,
    ({ status }) => read(status),
  ]);
  const metrics = [
    ...[...FIGURES, ...gauges].map((row) => byGroup(row, groups)),
    ...HISTOGRAMS.map((row) => histogram(row, groups)),
    ...(cluster
      ? CLUSTER_GAUGES.map(([name, help, read]) => single(`lockstep_${name}`, help, read(cluster)))
      : []),
    ...(await processMetrics()),
  ];
  const registry = new Registry();
  for (const metric of metrics) registry.registerMetric(metric);
  return registry.metrics();
}
