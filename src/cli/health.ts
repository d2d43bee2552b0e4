/** Judges a node's status. */
import { ailmentsOf, type Health } from '../base/health.js';
import type { ClusterStatus, NodeStatus } from '../base/status.js';
import type { Thresholds } from '../base/watching.js';

export interface Problem {
  /** Null if it concerns the cluster. */
  readonly group: string | null;
  readonly health: Exclude<Health, 'healthy'>;
  readonly text: string;
}

function clusterProblems({ node, problem, clockErrorMs, nodes }: ClusterStatus): Problem[] {
  const weaknesses = nodes.flatMap(({ name, state, isRelayed }) => {
    if (state !== 'serving') return `The node ${name} is ${state}.`;
    return isRelayed ? `${node} reaches ${name} only through another node.` : [];
  });
  if (clockErrorMs !== 0)
    weaknesses.push(
      `The clock of ${node} is ${Math.round(Math.abs(clockErrorMs) / 1000)} s ${clockErrorMs > 0 ? 'ahead' : 'behind'}.`,
    );
  return [
    ...(problem === null ? [] : [{ group: null, health: 'down', text: problem } as const]),
    ...weaknesses.map((text) => ({ group: null, health: 'degraded', text }) as const),
  ];
}

/** `thresholds` has those in force, for each group that could tell them. */
export function problemsOf(
  { groups, cluster }: NodeStatus,
  thresholds: ReadonlyMap<string, Thresholds>,
): Problem[] {
  return [
    ...(cluster ? clusterProblems(cluster) : []),
    ...Object.entries(groups).flatMap(([group, status]) =>
      ailmentsOf(status, thresholds.get(group)).map(({ health, text }) => ({ group, health, text })),
    ),
  ];
}

export function healthOf(problems: readonly Problem[]): Health {
  return problems.some(({ health }) => health === 'down')
    ? 'down'
    : problems.length > 0
      ? 'degraded'
      : 'healthy';
}
