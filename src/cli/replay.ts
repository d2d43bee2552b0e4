import { LockstepError } from '../base/errors.js';
import { counted } from '../base/text.js';
import { printable, printReport } from '../node/print.js';
import { replayFolder } from '../node/replay.js';
import { type Command, parseFlags } from './command.js';

const help = `lockstep replay DIR [--group NAME]

Runs the logs in a data folder again, under the code stored with them, and changes nothing.
Exits with 0 only if the data is whole and reproduces its recorded digests.

  --group NAME  replay this group alone

Example:
  lockstep replay .lockstep`;

async function run(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, { group: { type: 'string' } });
  const [folder] = positionals;
  if (folder === undefined || positionals.length > 1) {
    throw new LockstepError('bad-option', 'Name one data folder, such as .lockstep.');
  }
  let code = 0;
  for await (const { group, outcome } of replayFolder(folder, values.group, printReport)) {
    if (outcome instanceof LockstepError) {
      console.error('%s', printable(`${group}: FAILED. ${outcome.message}`));
      code = 1;
      continue;
    }
    const { from, through, digests, checkpoints, checkedThrough } = outcome;
    const start = from === 0 ? 'the beginning' : `the checkpoint at ${from}`;
    const reproduced = `${counted(digests, 'digest')} and ${counted(checkpoints, 'checkpoint')}`;
    const unchecked = Math.max(from, checkedThrough);
    const tail = through > unchecked + 1 ? ` No digest was recorded after position ${unchecked}.` : '';
    console.log(
      '%s',
      printable(
        `${group}: ok. Replayed from ${start} to position ${through}, and reproduced ${reproduced}.${tail}`,
      ),
    );
  }
  return code;
}

export const replayCommand: Command = { help, run };
