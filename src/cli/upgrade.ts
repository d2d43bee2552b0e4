import { resolve } from 'node:path';
import type { Upgraded } from '../base/status.js';
import { checkGroupName, nameOf } from '../node/options.js';
import { type Command, operands, parseFlags } from './command.js';
import { groupPath, Remote, REMOTE_FLAGS, REMOTE_HELP } from './remote.js';

const help = `lockstep upgrade FILE [options]

Switches a running group to the code in FILE, at one position of its log, and keeps its state.
If that fails, the old code goes on.

  --group NAME       the group (the one that is named after FILE)
${REMOTE_HELP}

Example:
  lockstep upgrade bank-v2.ts --group bank`;

function run(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, { group: { type: 'string' }, ...REMOTE_FLAGS });
  const [file] = operands(positionals, 'upgrade', 'FILE');
  const group = values.group === undefined ? nameOf(file) : checkGroupName(values.group);
  const node = new Remote(values);
  return node.attempt(async () => {
    const upgraded = await node.ask<Upgraded>('POST', groupPath(group, 'upgrade'), { file: resolve(file) });
    node.print(
      upgraded,
      upgraded.position === null
        ? `${group} runs this code already.`
        : `Upgraded ${group} to ${file} at position ${upgraded.position}.`,
    );
  });
}

export const upgradeCommand: Command = { help, run };
