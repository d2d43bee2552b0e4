import { statSync } from 'node:fs';
import { badOption } from '../base/bad-option.js';
import { quote } from '../base/text.js';
import { numberFlag, parseFlags } from './command.js';
import { isLikeTime } from './time-flag.js';

const DEFAULT_TIMEOUT_S = 60;
const MAX_TIMEOUT_S = 1_000_000;

const [TEXT, SWITCH] = [{ type: 'string' }, { type: 'boolean' }] as const;
const FLAGS = {
  ...{ group: TEXT, json: SWITCH, at: TEXT, until: TEXT, 'break-at': TEXT, compare: SWITCH, try: TEXT },
  ...{ from: TEXT, to: TEXT, bisect: SWITCH, print: TEXT, depth: TEXT, all: SWITCH, unskip: SWITCH },
  ...{ timeout: TEXT, source: TEXT },
};

const TASKS = ['at', 'until', 'break-at', 'compare', 'try'] as const;
/** The options that mean something only to some tasks. */
const WANTED_BY: Partial<Record<keyof typeof FLAGS, readonly (typeof TASKS)[number][]>> = {
  from: ['until', 'compare', 'try'],
  to: ['until', 'compare', 'try'],
  bisect: ['until'],
  print: ['at', 'until', 'break-at'],
  depth: ['at', 'until', 'break-at'],
  all: ['at', 'until', 'break-at', 'try'],
  unskip: ['at', 'break-at', 'try'],
};

/** A position of Infinity is the last. */
export interface ReplayFlags {
  readonly folder: string;
  readonly group: string | undefined;
  readonly json: boolean;
  readonly task:
    | { readonly kind: 'check' }
    | { readonly kind: 'at'; readonly position: number; readonly breaks: boolean }
    | { readonly kind: 'until'; readonly condition: string; readonly bisects: boolean }
    | { readonly kind: 'compare' }
    | { readonly kind: 'try'; readonly file: string };
  readonly from: number | undefined;
  readonly to: number | undefined;
  readonly print: string | undefined;
  readonly depth: number | undefined;
  readonly all: boolean;
  readonly unskips: boolean;
  readonly timeoutMs: number;
  readonly source: string | undefined;
}

function refuse(message: string): never {
  throw badOption(message);
}

function positionOf(name: string, text: string): number {
  if (text === 'end') return Infinity;
  // Progress is shown with separators, and may be copied from there.
  if (/^[1-9](\d{0,14}|\d{0,2}(,\d{3}){1,4})$/.test(text)) return Number(text.replaceAll(',', ''));
  return refuse(
    `--${name} takes a position, from 1, or \`end\`, not ${quote(text)}. \`lockstep log\` lists them.`,
  );
}

/** `log` and `restore` take a time there. As JavaScript, 2030-12-31 or 4711 would hold at once. */
function conditionOf(text: string): string {
  const bare = text.trim().replace(/^(['"])(.*)\1$/, '$2');
  const refusal = `--until takes a condition in \`lockstep replay\`, and ${quote(text)}`;
  if (isLikeTime(bare))
    refuse(`${refusal} is a time. To stop at one, write --until 'time >= new Date("2030-01-31T22:15Z")'.`);
  if (!/[\p{L}_$]/u.test(bare))
    refuse(`${refusal} names nothing that could change. For a position, use --at.`);
  return text;
}

export function replayFlags(args: string[]): ReplayFlags {
  const { values, positionals } = parseFlags(args, FLAGS);
  const [folder] = positionals;
  if (folder === undefined || positionals.length > 1) refuse('Name one data folder, such as .lockstep.');
  const [chosen, other] = TASKS.filter((name) => name in values);
  if (chosen && other) refuse(`--${chosen} and --${other} don't go together. Choose one.`);
  for (const [name, tasks] of Object.entries(WANTED_BY)) {
    if (name in values && !(chosen && tasks.includes(chosen)))
      refuse(`--${name} goes with ${tasks.map((task) => `--${task}`).join(' or ')}.`);
  }
  if (chosen === 'break-at' && 'timeout' in values) refuse('Nothing times out under --break-at.');
  const [from, to] = (['from', 'to'] as const).map((name) =>
    values[name] === undefined ? undefined : positionOf(name, values[name]),
  );
  if ((from ?? 0) > (to ?? Infinity)) refuse('--from lies after --to.');
  const seconds = numberFlag('timeout', values.timeout) ?? DEFAULT_TIMEOUT_S;
  if (seconds < 1 || seconds > MAX_TIMEOUT_S) refuse(`--timeout takes 1 to ${MAX_TIMEOUT_S} seconds.`);
  const { group, source, print, json = false, all = false, unskip: unskips = false } = values;
  if (source !== undefined && !statSync(source, { throwIfNoEntry: false })?.isDirectory())
    refuse(`--source takes the folder of the service's file, and ${quote(source)} is no folder.`);

  const taskOf = (): ReplayFlags['task'] => {
    if (chosen === undefined || chosen === 'compare') return { kind: chosen ?? 'check' };
    const text = values[chosen] ?? '';
    if (chosen === 'until')
      return { kind: 'until', condition: conditionOf(text), bisects: values.bisect ?? false };
    if (chosen === 'try') return { kind: 'try', file: text };
    return { kind: 'at', position: positionOf(chosen, text), breaks: chosen === 'break-at' };
  };
  return {
    ...{ folder, group, json, task: taskOf(), from, to, print, all, unskips, source },
    ...{ depth: numberFlag('depth', values.depth), timeoutMs: seconds * 1000 },
  };
}
