/** The faults that an operator causes, by changing a group while it runs. */
import { hash } from 'node:crypto';
import { CallError, messageOf } from '../../base/errors.js';
import type { Backend } from '../../protocol/backend.js';
import type { FaultStep } from '../plan.js';
import type { Random } from '../random.js';
import type { Operated } from './site.js';
import type { World } from './world.js';

export interface Change {
  readonly detail: string;
  readonly make: (domain: Backend) => Promise<unknown>;
}

/** The code of `to`, or the group's own under a new id, as after an edit of a comment. */
function edit({ scenario, evidence }: World, node: Operated, group: string, { to, seed }: FaultStep): void {
  const current = node.files.get(group);
  const given = to === undefined ? undefined : scenario.upgrades.get(String(to));
  const program = given ?? (current && evidence.programs.get(current.id));
  if (program === undefined) return;
  const bundle = given?.bundle ?? {
    ...program.bundle,
    id: hash('sha256', `${program.bundle.id} ${seed}`, 'hex'),
  };
  // The same object, so that it is not compiled again.
  evidence.programs.set(bundle.id, program);
  node.files.set(group, bundle);
}

/** Undefined if there is nothing to change. */
export function changeFor(
  world: World,
  node: Operated,
  step: FaultStep,
  group: string,
  random: Random,
): Change | undefined {
  const status = node.status?.groups[group];
  if (step.fault === 'upgrade') edit(world, node, group, step);
  // A node that is down takes the edited file at its next start.
  if (status === undefined || status.members.length === 0)
    return step.fault === 'upgrade' ? { detail: group, make: () => Promise.resolve() } : undefined;
  const member = (): string => random.pick(status.members).id;
  const [one, donor] = [
    member(),
    random.chance(0.6) && !status.style.endsWith('passive') ? member() : undefined,
  ];
  switch (step.fault) {
    case 'upgrade':
      return { detail: group, make: (domain) => domain.upgrade(group, group) };
    case 'switch-style': {
      const others = world.scenario.styles.filter((each) => each !== status.style);
      const style = step.style ?? random.pick(others.length > 0 ? others : [status.style]);
      return { detail: `${group} to ${style}`, make: (domain) => domain.configure(group, { style }) };
    }
    case 'add-member':
      return { detail: group, make: (domain) => domain.addMember(group, { donor }) };
    case 'remove-member':
      return { detail: `${group}/${one}`, make: (domain) => domain.removeMember(group, one) };
    case 'migrate-member':
      return { detail: `${group}/${one}`, make: (domain) => domain.migrateMember(group, one, { donor }) };
    case 'set-primary':
      return status.primary === null
        ? undefined
        : { detail: `${group}/${one}`, make: (domain) => domain.setPrimary(group, one) };
    default:
      return { detail: group, make: (domain) => domain.checkpoint(group) };
  }
}

/** Calls `done` once the change has been made, or refused, or the node has ended. */
export function carryOut(
  { evidence }: World,
  node: Operated,
  { fault, to }: FaultStep,
  { make }: Change,
  done: () => void,
): void {
  const { life } = node;
  const domain = life?.domain;
  if (life === undefined || domain === undefined) return done();
  const refused = (cause: unknown): void => {
    if (!(cause instanceof CallError))
      evidence.violate('progress', `${fault} failed in Lockstep itself: ${messageOf(cause)}`, { cause });
    else if (
      cause.code === 'upgrade-failed' &&
      to !== undefined &&
      !evidence.hasFaultIn(startedAt, evidence.now(), (kind) => kind !== 'upgrade')
    )
      evidence.violate('recovery', cause.message);
    else if (fault !== 'checkpoint') evidence.note('node', 'warning', cause.message);
  };
  const startedAt = evidence.now();
  life.onEnd.add(done);
  life.scope.after(0, () => {
    void make(domain)
      .then(() => fault !== 'checkpoint' && evidence.reach(`${fault} completed`), refused)
      .finally(() => life.onEnd.delete(done) && done());
  });
}
