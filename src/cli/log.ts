import { badOption } from '../base/bad-option.js';
import { Queue } from '../base/queue.js';
import { choices } from '../base/suggest.js';
import { quote } from '../base/text.js';
import { jsonOf, KINDS, lineOf, type Logged } from '../node/data/lines.js';
import { type LogFilter, type LogItem, openLogs } from '../node/data/log.js';
import { printable } from '../node/print.js';
import { type Command, note, numberFlag, operands, parseFlags } from './command.js';
import { TIME_HELP, timeFlag } from './time-flag.js';

const BUFFER_LENGTH = 64 * 1024;
const UNSYNCED =
  'An entry with ? after its position is not known to be synced, so a loss of power could still take it.';

const help = `lockstep log DIR [options]

Prints the entries that a data folder's logs still hold, in the order of their times. It changes
nothing, and may run beside a node. Exits with 1 if damage or a trim made it leave any out.

  --group NAME     only this group's; may be repeated, as may the next three
  --kind KIND      only this kind: call, reply, marker, upgrade, restart and so on
  --method NAME    only calls of this method
  --key KEY        only calls with this idempotency key
  --text TEXT      only entries that contain this text
  --from POSITION  from this position on
  --to POSITION    up to this position
  --since TIME     from this time on
  --until TIME     up to this time
  --last N         only the last N of those
  --follow         go on printing new entries, even across restarts of the node
  --full           don't cut long values short
  --json           one JSON object a line, with every value exact

${TIME_HELP}

Example:
  lockstep log .lockstep --group bank --method deposit --last 10 --follow`;

const [ONE, MANY, SWITCH] = [
  { type: 'string' },
  { type: 'string', multiple: true },
  { type: 'boolean' },
] as const;
const FLAGS = {
  ...{ group: MANY, kind: MANY, method: MANY, key: MANY, text: ONE },
  ...{ from: ONE, to: ONE, since: ONE, until: ONE, last: ONE, follow: SWITCH, full: SWITCH, json: SWITCH },
} as const;

function filterOf(values: ReturnType<typeof parseFlags<typeof FLAGS>>['values']): LogFilter {
  const kinds = values.kind?.flatMap((each) => each.split(','));
  const unknown = kinds?.find((kind) => !KINDS.includes(kind));
  if (unknown !== undefined)
    throw badOption(`${quote(unknown)} is no kind of entry. ${choices(unknown, KINDS)}`);
  const [from = 0, to = Infinity] = [numberFlag('from', values.from), numberFlag('to', values.to)];
  const [since = -Infinity, until = Infinity] = [
    timeFlag('since', values.since),
    timeFlag('until', values.until),
  ];
  if (from > to) throw badOption(`--from ${from} lies after --to ${to}.`);
  if (since > until) throw badOption('--since lies after --until.');
  const groups = values.group?.flatMap((each) => each.split(','));
  return {
    groups,
    kinds,
    methods: values.method,
    keys: values.key,
    text: values.text,
    from,
    to,
    since,
    until,
  };
}

/** Of the entries that are there already, only the last `count`. */
async function* lastOf(items: AsyncIterable<LogItem>, count: number): AsyncGenerator<LogItem> {
  let kept: Queue<LogItem> | undefined = new Queue();
  for await (const item of items) {
    if (kept && item.kind === 'entry') {
      kept.push(item);
      if (kept.size > count) kept.shift();
      continue;
    }
    if (kept && item.kind === 'caught-up') {
      yield* kept.toArray();
      kept = undefined;
    }
    yield item;
  }
}

/** Resolves to what the reader's end failed with, once the text has been taken. */
function write(text: string): Promise<NodeJS.ErrnoException | null | undefined> {
  return new Promise((resolve) => process.stdout.write(text, resolve));
}

async function print(
  items: AsyncIterable<LogItem>,
  format: (logged: Logged) => string,
  isJson: boolean,
): Promise<number> {
  let [text, code, isExplained] = ['', 0, isJson];
  for await (const item of items) {
    const isUnexplained = item.kind === 'entry' && !item.logged.isSynced && !isExplained;
    if (item.kind === 'entry') text += `${format(item.logged)}\n`;
    if (text.length >= BUFFER_LENGTH || (text !== '' && (item.kind !== 'entry' || isUnexplained))) {
      // JSON means the same with these escapes.
      const error = await write(printable(text));
      text = '';
      // A reader that has had enough, as `head` does, is no failure.
      if (error?.code === 'EPIPE' || error?.code === 'ECONNRESET') return code;
      if (error) {
        note(`Can't write the output: ${error.message}`);
        return 1;
      }
    }
    if (isUnexplained) note(UNSYNCED);
    isExplained ||= isUnexplained;
    if (item.kind === 'notice') note(`${item.group}: ${item.text}`);
    if (item.kind === 'notice' && item.isLoss) code = 1;
  }
  return code;
}

async function run(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, FLAGS);
  const [folder] = operands(positionals, 'log', 'DIR');
  const { follow = false, full = false, json = false } = values;
  const last = numberFlag('last', values.last);
  const logs = await openLogs(folder, filterOf(values));
  const width = Math.max(...logs.groups.map(({ length }) => length));
  const items = logs.read(follow);
  const format = json ? jsonOf : (logged: Logged): string => lineOf(logged, width, full);
  return print(last === undefined ? items : lastOf(items, last), format, json);
}

export const logCommand: Command = { help, run };
