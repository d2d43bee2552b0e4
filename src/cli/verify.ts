import { counted, listOf } from '../base/text.js';
import { type GroupVerdict, type Verdict, verifyFolder } from '../node/data/verify.js';
import { type Command, operands, parseFlags } from './command.js';
import { printResult, watching } from './folder-work.js';

/** A ruined segment may have thousands. */
const MAX_SHOWN = 50;

const help = `lockstep verify DIR [options]

Checks every file of a data folder or a backup, lists all damage, and says what can be recovered.
It runs no service code, changes nothing, and may run beside a node. Exits with 0 only if it finds
no damage. \`lockstep replay\` checks that the logs also reproduce their digests.

  --group NAME  tell of this group alone; may be repeated
  --json        print the findings as JSON

Example:
  lockstep verify /srv/backups/monday`;

const FLAGS = { group: { type: 'string', multiple: true }, json: { type: 'boolean' } } as const;

function groupLines(name: string, verdict: GroupVerdict): string[] {
  const { ok, first, last, checkpoints, problems, notes, advice } = verdict;
  const log = last < first ? 'The log is empty' : `The log holds positions ${first} to ${last}`;
  const starts =
    checkpoints.length === 0 ? 'no checkpoint' : `checkpoints at ${listOf(checkpoints.map(String))}`;
  const more =
    problems.length > MAX_SHOWN ? [`  … and ${problems.length - MAX_SHOWN} more, which --json lists.`] : [];
  return [
    ok
      ? `${name}: ok. ${log}, with ${starts}.`
      : `${name}: DAMAGED, with ${counted(problems.length, 'problem')}.`,
    ...problems.slice(0, MAX_SHOWN).map(({ text }) => `  - ${text}`),
    ...more,
    ...notes.map((note) => `  Note: ${note}`),
    ...(advice === null ? [] : [`  ${advice}`]),
  ];
}

function linesOf({ folder, backup, problems, notes, groups }: Verdict): string[] {
  return [
    ...(backup === null ? [] : [`${folder} is a backup of ${backup}.`]),
    ...Object.entries(groups).flatMap(([name, verdict]) => groupLines(name, verdict)),
    ...problems.map(({ text }) => `DAMAGED: ${text}`),
    ...notes.map((note) => `Note: ${note}`),
  ];
}

async function run(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, FLAGS);
  const [folder] = operands(positionals, 'verify', 'DIR');
  const verdict = await watching(({ show }) => verifyFolder(folder, values.group, show));
  printResult(verdict, values.json, linesOf(verdict));
  return verdict.ok ? 0 : 1;
}

export const verifyCommand: Command = { help, run };
