/** Judges a node's status. */
import type { Properties, StyleName } from '../base/properties.js';
import type { ClusterStatus, GroupStatus, MemberStatus, NodeStatus } from '../base/status.js';
import { counted } from '../base/text.js';

/** `degraded` serves, but needs a look. */
export type Health = 'healthy' | 'degraded' | 'down';

export interface Problem {
  /** Null if it concerns the cluster. */
  readonly group: string | null;
  readonly health: Exclude<Health, 'healthy'>;
  readonly text: string;
}

/** The role of each member but the primary. */
const ROLES: Record<StyleName, string> = {
  active: 'active',
  voting: 'voter',
  'semi-active': 'follower',
  'warm-passive': 'warm-backup',
  'cold-passive': 'cold-backup',
  stateless: 'fork',
};

export function roleOf({ style, primary }: GroupStatus, { id }: MemberStatus): string {
  return id === primary ? 'primary' : ROLES[style];
}

/** Undefined for a member that is not meant to keep up with the log. */
export function lagOf(group: GroupStatus, member: MemberStatus): number | undefined {
  return /backup|fork/.test(roleOf(group, member)) ? undefined : Math.max(0, group.position - member.applied);
}

function whyDown({ state, problem, members, style, primary }: GroupStatus): string | undefined {
  if (problem !== null) return problem;
  if (state !== 'serving') return state === 'failed' ? 'It has failed.' : `It is ${state}.`;
  if (!members.some((member) => member.state === 'live')) return 'No member is live.';
  return /passive|semi/.test(style) && primary === null
    ? 'No member has taken over as its primary yet.'
    : undefined;
}

function weaknessesOf(group: GroupStatus, inForce: Properties | undefined): string[] {
  const { members, checkpointProblem } = group;
  const { minReplicas = 0, slowLagEntries = Infinity } = inForce ?? {};
  return [
    ...(members.length < minReplicas ? [`It has ${members.length} of its ${minReplicas} members.`] : []),
    ...members.flatMap((member) => {
      if (member.state !== 'live') return `${member.id} is recovering.`;
      const lag = lagOf(group, member) ?? 0;
      return lag < slowLagEntries
        ? []
        : `${member.id} is ${counted(lag, 'position')} behind, which slows the intake.`;
    }),
    ...(checkpointProblem === null
      ? []
      : [`Its last checkpoint failed, so its log grows. ${checkpointProblem}`]),
  ];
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

/** `properties` has those in force, for each group that could tell them. */
export function problemsOf(
  { groups, cluster }: NodeStatus,
  properties: ReadonlyMap<string, Properties>,
): Problem[] {
  return [
    ...(cluster ? clusterProblems(cluster) : []),
    ...Object.entries(groups).flatMap(([group, status]): Problem[] => {
      const text = whyDown(status);
      if (text !== undefined) return [{ group, health: 'down', text }];
      return weaknessesOf(status, properties.get(group)).map((each) => ({
        group,
        health: 'degraded',
        text: each,
      }));
    }),
  ];
}

export function healthOf(problems: readonly Problem[]): Health {
  return problems.some(({ health }) => health === 'down')
    ? 'down'
    : problems.length > 0
      ? 'degraded'
      : 'healthy';
}
