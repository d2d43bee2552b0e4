import { CallError } from '../base/errors.js';
import { type Health, lagOf } from '../base/health.js';
import type { ClusterStatus, GroupProperties, GroupStatus, NodeStatus } from '../base/status.js';
import type { Thresholds } from '../base/watching.js';
import { type Command, parseFlags } from './command.js';
import { healthOf, type Problem, problemsOf } from './health.js';
import { groupPath, noSuchGroup, Remote, REMOTE_FLAGS, REMOTE_FLAGS_HELP } from './remote.js';
import { type Cell, table } from './table.js';

const EXIT_CODES: Record<Health, number> = { healthy: 0, down: 1, degraded: 4 };
const VERDICTS: Record<Health, string> = { healthy: 'Healthy.', degraded: 'Degraded:', down: 'Down:' };
/** Requests that are under way together. */
const AT_ONCE = 16;

const help = `lockstep status [GROUP...] [options]

Shows a running node's groups, or only these: their members with roles and lag, their checkpoints,
the nodes of its cluster, and whatever is wrong.

${REMOTE_FLAGS_HELP}

Exits with 0 if all is well, 1 if a group does not serve or no node answers, 2 if the command is
wrong, and 4 if all serve but something needs a look, such as a missing member.

Example:
  lockstep status bank || echo 'Have a look.'`;

function groupRows([name, group]: [string, GroupStatus]): Cell[][] {
  const { style, state, position, checkpoint, leader, members } = group;
  const own = [name, style, state, leader === null ? '-' : (leader ?? ''), position, checkpoint ?? '-'];
  const rows = members.map((member, index) => [
    ...(index === 0 ? own : own.map(() => '')),
    ...[member.id, member.node ?? '', member.role, member.state, lagOf(position, member) ?? '-'],
  ]);
  return rows.length > 0 ? rows : [own];
}

function nodeTable({ domain, node, nodes }: ClusterStatus, groups: readonly GroupStatus[]): string {
  const rows = nodes.map(({ name, zone, state }) => [
    ...[name, zone ?? '', state],
    groups.filter(({ leader }) => leader === name).length,
    groups.flatMap(({ members }) => members).filter((member) => member.node === name).length,
  ]);
  return `The domain ${domain}, as ${node} hears it:\n${table(['NODE', 'ZONE', 'STATE', 'LEADS', 'MEMBERS'], rows)}`;
}

function inWords({ groups, cluster }: NodeStatus, problems: readonly Problem[]): string {
  const head = [
    'GROUP',
    'STYLE',
    'STATE',
    'LEADER',
    'POSITION',
    'CHECKPOINT',
    'MEMBER',
    'NODE',
    'ROLE',
    'IS',
    'LAG',
  ];
  const rows = Object.entries(groups).flatMap(groupRows);
  // A service's own text may be in a problem, and must not pass for another line.
  const lines = problems.map(
    ({ group, text }) => `  ${group === null ? '' : `${group}: `}${text.replaceAll('\n', '\n      ')}`,
  );
  return [
    rows.length === 0 ? 'The node has no groups.' : table(head, rows),
    ...(cluster ? [nodeTable(cluster, Object.values(groups))] : []),
    [VERDICTS[healthOf(problems)], ...lines].join('\n'),
  ].join('\n\n');
}

function only(status: NodeStatus, names: readonly string[]): NodeStatus {
  const known = Object.keys(status.groups);
  const unknown = names.find((name) => !known.includes(name));
  if (unknown !== undefined) throw noSuchGroup(unknown, known);
  const shown = Object.entries(status.groups).filter(([name]) => names.length === 0 || names.includes(name));
  return { ...status, groups: Object.fromEntries(shown) };
}

async function thresholdsOf(node: Remote, { groups }: NodeStatus): Promise<Map<string, Thresholds>> {
  const found = new Map<string, Thresholds>();
  const waiting = Object.keys(groups).filter(
    (name) => groups[name]?.state === 'serving' && groups[name].problem === null,
  );
  const ask = async (): Promise<void> => {
    for (let name; (name = waiting.pop()) !== undefined;) {
      try {
        found.set(name, (await node.ask<GroupProperties>('GET', groupPath(name, 'properties'))).inForce);
      } catch (error) {
        // It may have been deleted meanwhile.
        if (!(error instanceof CallError && error.code === 'unknown-group')) throw error;
      }
    }
  };
  await Promise.all(Array.from({ length: AT_ONCE }, ask));
  return found;
}

async function run(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, REMOTE_FLAGS);
  const node = new Remote(values);
  let health: Health = 'down';
  await node.attempt(async () => {
    const status = only(
      await node.status(),
      positionals.map((name) => name.normalize()),
    );
    const problems = problemsOf(status, await thresholdsOf(node, status));
    health = healthOf(problems);
    node.print({ health, problems, ...status }, inWords(status, problems));
  });
  return EXIT_CODES[health];
}

export const statusCommand: Command = { help, run };
