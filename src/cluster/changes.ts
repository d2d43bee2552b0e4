/** Carries out an operator's change to a group, at its leader. */
import { CallError, messageOf } from '../base/errors.js';
import { errorOf, failure, type Reply, returned } from '../base/reply.js';
import type { GroupChange } from './messages.js';
import type { Parts } from './parts.js';
import type { Term } from './term.js';

/** The newest are kept. */
const MAX_SHUNNED = 64;

async function migrate(parts: Parts, term: Term, member: string, donor: string | undefined): Promise<string> {
  const { group, placement } = term.mustRun();
  const from = placement.hosts.get(member)?.name;
  const added = await group.control.migrateMember(member, donor);
  const to = placement.hosts.get(added)?.name;
  const others = (term.record.shunned ?? []).filter((name) => name !== from && name !== to);
  // Or the member would be moved back.
  const shunned = [...others, ...(from === undefined ? [] : [from])].slice(-MAX_SHUNNED);
  await parts.catalog.amend(term.record, { shunned }, term.lead);
  return added;
}

export async function changeGroup(parts: Parts, term: Term, change: GroupChange): Promise<unknown> {
  if (change.kind === 'kill' && term.running) {
    term.running.group.kill(change.member);
    return undefined;
  }
  const { group, codes } = term.mustRun();
  const { control, refusal } = group;
  if (refusal !== undefined) throw errorOf(refusal);
  switch (change.kind) {
    case 'checkpoint':
      return group.checkpoint();
    case 'configure':
      return control.configure(change.changes);
    case 'add':
      return control.addMember(change.donor);
    case 'remove':
      return control.removeMember(change.member);
    case 'migrate':
      return migrate(parts, term, change.member, change.donor);
    case 'primary':
      return control.setPrimary(change.member);
    case 'upgrade': {
      // Its packages lie where this host has them, which need not be where the node that built it does.
      if (!parts.bundles.has(group.name)) codes.built(change.bundle);
      const upgraded = await control.upgrade(change.bundle, () => {
        term.noteCode().catch((error: unknown) => {
          term.report('warn', `Nodes that join are still held to its old code. ${messageOf(error)}`);
        });
      });
      await term.noteCode();
      return upgraded;
    }
    case 'kill':
    case 'delete':
      return undefined;
  }
}

/** `isCutShort` says whether the term has ended, in which case the change may have been made whatever was thrown. */
export function replyFor(making: Promise<unknown>, isCutShort: () => boolean): Promise<Reply> {
  return making.then(returned, (error: unknown) =>
    error instanceof CallError && !isCutShort()
      ? failure(error.code, error.message)
      : failure('interrupted', `The change may or may not have been made. ${messageOf(error)}`),
  );
}
