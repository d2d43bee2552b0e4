import { operands, parseFlags, withVerbs } from './command.js';
import { groupPath, Remote, REMOTE_FLAGS, REMOTE_HELP } from './remote.js';

const help = `lockstep member add GROUP [--donor ID]
lockstep member remove GROUP ID
lockstep member migrate GROUP ID [--donor ID]
lockstep member primary GROUP ID

Manages the members of a running group. \`migrate\` replaces one by a new one, which is live
before the old one goes. \`lockstep group show\` lists their ids.

  --donor ID         the member that gives the new one its state
${REMOTE_HELP}

Example:
  lockstep member migrate bank r1 --donor r2`;

const JOIN_FLAGS = { donor: { type: 'string' }, ...REMOTE_FLAGS } as const;

function add(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, JOIN_FLAGS);
  const [group] = operands(positionals, 'member add', 'GROUP');
  const node = new Remote(values);
  return node.attempt(async () => {
    const answer = await node.ask<{ added: string }>('POST', groupPath(group, 'members'), {
      donor: values.donor,
    });
    node.print(answer, `Added ${answer.added} to ${group}.`);
  });
}

function remove(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, REMOTE_FLAGS);
  const [group, id] = operands(positionals, 'member remove', 'GROUP', 'ID');
  const node = new Remote(values);
  return node.attempt(async () =>
    node.print(
      await node.ask<object>('DELETE', groupPath(group, 'members', id)),
      `Removed ${id} from ${group}.`,
    ),
  );
}

function migrate(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, JOIN_FLAGS);
  const [group, id] = operands(positionals, 'member migrate', 'GROUP', 'ID');
  const node = new Remote(values);
  return node.attempt(async () => {
    const path = groupPath(group, 'members', id, 'migrate');
    const answer = await node.ask<{ added: string }>('POST', path, { donor: values.donor });
    node.print(answer, `${answer.added} has taken the place of ${id} in ${group}.`);
  });
}

function primary(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, REMOTE_FLAGS);
  const [group, member] = operands(positionals, 'member primary', 'GROUP', 'ID');
  const node = new Remote(values);
  return node.attempt(async () =>
    node.print(
      await node.ask<object>('PUT', groupPath(group, 'primary'), { member }),
      `${member} is the primary of ${group}.`,
    ),
  );
}

export const memberCommand = withVerbs('member', help, { add, remove, migrate, primary });
