/** Judges a group's status, for `lockstep status`, the dashboard and the metrics alike. */
import type { GroupStatus, MemberRole, MemberStatus } from './status.js';
import { counted } from './text.js';
import type { Thresholds } from './watching.js';

/** `degraded` serves, but needs a look. */
export type Health = 'healthy' | 'degraded' | 'down';

export interface Ailment {
  readonly health: Exclude<Health, 'healthy'>;
  /** In a few words. */
  readonly label: string;
  readonly text: string;
}

const BEHIND_BY_DESIGN: readonly MemberRole[] = ['warm-backup', 'cold-backup', 'fork'];

/** Undefined for a member that is not meant to keep up with the log. */
export function lagOf(
  position: number,
  { role, applied }: Pick<MemberStatus, 'role' | 'applied'>,
): number | undefined {
  return BEHIND_BY_DESIGN.includes(role) ? undefined : Math.max(0, position - applied);
}

/** Undefined if no member is meant to keep up. */
export function greatestLagOf({ position, members }: GroupStatus): number | undefined {
  const lags = members.flatMap((member) => lagOf(position, member) ?? []);
  return lags.length === 0 ? undefined : Math.max(...lags);
}

/** Why no call would be answered now. */
export function outageOf({ state, problem, members, primary }: GroupStatus): Ailment | undefined {
  const down = (label: string, text: string): Ailment => ({ health: 'down', label, text });
  if (state !== 'serving')
    return down(state, problem ?? (state === 'failed' ? 'It has failed.' : `It is ${state}.`));
  if (problem !== null) return down('unavailable', problem);
  if (!members.some((member) => member.state === 'live')) return down('no live member', 'No member is live.');
  return primary === null && members.some(({ role }) => role === 'primary')
    ? down('no primary', 'No member has taken over as its primary yet.')
    : undefined;
}

/** Its outage, or else all that needs a look. A healthy group has none. */
export function ailmentsOf(group: GroupStatus, thresholds: Thresholds | undefined): Ailment[] {
  const outage = outageOf(group);
  if (outage) return [outage];
  const { position, members, checkpointProblem } = group;
  const { minReplicas = 0, slowLagEntries = Infinity } = thresholds ?? {};
  const ailments: Ailment[] = [];
  const add = (label: string, text: string): void => void ailments.push({ health: 'degraded', label, text });
  if (members.length < minReplicas)
    add(
      `${members.length} of ${minReplicas} members`,
      `It has ${members.length} of its ${minReplicas} members.`,
    );
  for (const member of members) {
    const lag = lagOf(position, member) ?? 0;
    if (member.state !== 'live') add('recovering', `${member.id} is recovering.`);
    else if (lag >= slowLagEntries)
      add('lagging', `${member.id} is ${counted(lag, 'position')} behind, which slows the intake.`);
  }
  if (checkpointProblem !== null)
    add('checkpoint failing', `Its last checkpoint failed, so its log grows. ${checkpointProblem}`);
  return ailments;
}
