import { resolve } from 'node:path';
import { badOption } from '../base/bad-option.js';
import type { GroupProperties, GroupStatus } from '../base/status.js';
import { checkGroupName } from '../node/options.js';
import { operands, parseFlags, withVerbs } from './command.js';
import { changesOf, flatten, layerFrom } from './properties.js';
import { groupPath, Remote, REMOTE_FLAGS, REMOTE_HELP } from './remote.js';

const help = `lockstep group create FILE [--name NAME] [--set NAME=VALUE]...
lockstep group delete GROUP --yes
lockstep group show [GROUP]
lockstep group set GROUP NAME=VALUE...

Manages the groups of a running node. A group that is created here runs at each start of the
node, until it is deleted with all its data. \`show GROUP\` lists the properties in force.
\`set\` changes them, and NAME= unsets one.

${REMOTE_HELP}

Example:
  lockstep group create bank.ts --name savings --set replicas=5
  lockstep group set savings style=semi-active retention.keepMs=3600000`;

const LAYERS = ['live', 'creation', 'service'] as const;

function statusLines(name: string, status: GroupStatus): string[] {
  const { style, state, position, view, primary, members, problem, leader } = status;
  return [
    `${name}: ${style}, ${state}, at position ${position}, in view ${view}${leader ? `, led by ${leader}` : ''}`,
    ...(problem === null ? [] : [`  ${problem}`]),
    ...members.map(
      (member) =>
        `  ${member.id}${member.node === undefined ? '' : ` on ${member.node}`}: ${member.state} at ${member.applied}${member.id === primary ? ', primary' : ''}`,
    ),
  ];
}

function propertyLines(properties: GroupProperties, isWanted: (name: string) => boolean): string[] {
  return [...flatten(properties.inForce)]
    .filter(([name]) => isWanted(name))
    .map(([name, value]) => {
      const layer = LAYERS.find((each) => flatten(properties[each]).has(name));
      return `${name}=${value} (${layer ?? 'default'})`;
    });
}

function create(args: string[]): Promise<number> {
  const flags = {
    name: { type: 'string' },
    set: { type: 'string', multiple: true },
    ...REMOTE_FLAGS,
  } as const;
  const { values, positionals } = parseFlags(args, flags);
  const [file] = operands(positionals, 'group create', 'FILE');
  const name = values.name === undefined ? undefined : checkGroupName(values.name);
  const body = { file: resolve(file), name, properties: layerFrom(values.set ?? []) };
  const node = new Remote(values);
  return node.attempt(async () => {
    const answer = await node.ask<{ created: string }>('POST', 'groups', body);
    node.print(answer, `Created ${answer.created}.`);
  });
}

function remove(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, { yes: { type: 'boolean' }, ...REMOTE_FLAGS });
  const [group] = operands(positionals, 'group delete', 'GROUP');
  if (!values.yes)
    throw badOption(`This would delete ${group} and all its data, for good. Add --yes to do so.`);
  const node = new Remote(values);
  return node.attempt(async () =>
    node.print(await node.ask<object>('DELETE', groupPath(group)), `Deleted ${group} and its data.`),
  );
}

function show(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, REMOTE_FLAGS);
  const [group] = positionals.length === 0 ? [] : operands(positionals, 'group show', '[GROUP]');
  const node = new Remote(values);
  return node.attempt(async () => {
    const status = await node.status();
    const shown = Object.entries(status.groups).filter(([name]) => name === (group?.normalize() ?? name));
    const lines = shown.flatMap(([name, each]) => statusLines(name, each));
    if (group === undefined) {
      node.print(status, lines.join('\n') || 'The node has no groups.');
      return;
    }
    const properties = await node.ask<GroupProperties>('GET', groupPath(group, 'properties'));
    lines.push('Properties:', ...propertyLines(properties, () => true).map((line) => `  ${line}`));
    node.print({ ...shown[0]?.[1], properties }, lines.join('\n'));
  });
}

function set(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, REMOTE_FLAGS);
  const [group] = operands(positionals.slice(0, 2), 'group set', 'GROUP', 'NAME=VALUE...');
  const words = positionals.slice(1);
  const [changes, node] = [changesOf(words), new Remote(values)];
  const isGiven = (name: string): boolean =>
    words.some((word) => `${name}.`.startsWith(word.replace(/=.*/s, '.')));
  return node.attempt(async () => {
    const properties = await node.ask<GroupProperties>('PATCH', groupPath(group, 'properties'), changes);
    node.print(properties, propertyLines(properties, isGiven).join('\n'));
  });
}

export const groupCommand = withVerbs('group', help, { create, delete: remove, show, set });
