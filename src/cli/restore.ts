import { badOption } from '../base/bad-option.js';
import { counted, quote } from '../base/text.js';
import { type RestoredGroup, restoreFolder } from '../node/data/restore.js';
import { type Command, note, operands, parseFlags } from './command.js';
import { printResult, watching } from './folder-work.js';
import { isLikeTime, TIME_HELP, timeFlag } from './time-flag.js';

const help = `lockstep restore BACKUP NEWDIR [options]

Makes the new data folder NEWDIR from a backup, or from any data folder, even a damaged one. It
changes nothing in BACKUP, and NEWDIR appears only once it is synced and checked.

  --to [GROUP=]POSITION  keep that group's entries up to this position; may be repeated
  --until TIME           keep the other groups' entries up to this time
  --dry-run              say what would be kept, and write nothing
  --json                 print the result as JSON

Groups that call each other go back as far as they must to fit, so that no call between them is
lost or repeated. Finding that place replays them.

${TIME_HELP}

Example:
  lockstep restore /srv/backups/monday restored --to bank=4711`;

const FLAGS = {
  to: { type: 'string', multiple: true },
  until: { type: 'string' },
  'dry-run': { type: 'boolean' },
  json: { type: 'boolean' },
} as const;

function positionOf(text: string): [group: string | undefined, position: number] {
  const [, group, digits] = /^(?:(.+)=)?([1-9]\d{0,14})$/.exec(text) ?? [];
  if (digits !== undefined) return [group, Number(digits)];
  const hint = isLikeTime(text) ? ' For a time, use --until.' : '';
  throw badOption(`--to takes a position from 1, as in 4711 or bank=4711, not ${quote(text)}.${hint}`);
}

function lineOf(
  name: string,
  { position, time, dropped: { entries, calls }, reason }: RestoredGroup,
): string {
  const kept = time === null ? 'left out, as it had not begun' : `up to position ${position}, of ${time}`;
  const lost = `${entries.toLocaleString('en-US')} later ${entries === 1 ? 'entry' : 'entries'}`;
  const dropped = entries === 0 ? '' : ` It gives up ${lost}, with ${counted(calls, 'call')}.`;
  return `  ${name}: ${kept}.${dropped}${reason === null ? '' : `\n    It ends there because ${reason}.`}`;
}

async function run(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, FLAGS);
  const [folder, target] = operands(positionals, 'restore', 'BACKUP', 'NEWDIR');
  const request = {
    positions: values.to?.map(positionOf) ?? [],
    time: timeFlag('until', values.until),
    isDryRun: values['dry-run'] === true,
  };
  const restored = await watching((watcher) => restoreFolder(folder, target, request, watcher));
  printResult(restored, values.json, [
    restored.isWritten
      ? `Restored to ${restored.folder}.`
      : `Nothing was written. ${restored.folder} would hold:`,
    ...Object.entries(restored.groups).map(([name, group]) => lineOf(name, group)),
  ]);
  if (!values.json) restored.warnings.forEach(note);
  return 0;
}

export const restoreCommand: Command = { help, run };
