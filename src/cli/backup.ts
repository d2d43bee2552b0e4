import { backUp } from '../node/data/backup.js';
import { type Command, note, operands, parseFlags } from './command.js';
import { printResult, watching } from './folder-work.js';

const help = `lockstep backup DIR TARGET [options]

Copies all groups of a data folder, as they stand at one instant, into the new folder TARGET. A node
may go on serving. The backup holds every call that was acknowledged before the command began, and
TARGET appears only once it is synced and checked. For a cluster, use \`lockstep cluster export\`.

  --json  print the result as JSON

Example:
  lockstep backup .lockstep /srv/backups/monday`;

async function run(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, { json: { type: 'boolean' } });
  const [folder, target] = operands(positionals, 'backup', 'DIR', 'TARGET');
  const backup = await watching((watcher) => backUp(folder, target, watcher));
  printResult(backup, values.json, [
    `Backed up to ${backup.folder}, as of ${backup.time}.`,
    ...Object.entries(backup.groups).map(([name, { position }]) => `  ${name}: up to position ${position}`),
  ]);
  if (!values.json) backup.warnings.forEach(note);
  return 0;
}

export const backupCommand: Command = { help, run };
