import { parseArgs, type ParseArgsConfig } from 'node:util';
import { badOption, wholeNumber } from '../base/bad-option.js';
import { messageOf } from '../base/errors.js';
import { choices, didYouMean } from '../base/suggest.js';
import { listOf, quote } from '../base/text.js';
import { printable } from '../node/print.js';

/** Those that end a command's work. */
export const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

export interface Command {
  readonly help: string;
  /** Resolves to the exit code. */
  run(args: string[], onServing: (url: string) => void): Promise<number>;
}

/** A line of `lockstep --help`. A command is loaded when it is wanted, since most need far less than a whole node. */
export interface Listing {
  /** It begins with the command's name. */
  readonly usage: string;
  readonly summary: string;
  readonly load: () => Promise<Command>;
}

/** On standard output. No text from outside can steer the terminal. */
export function say(text: string): void {
  console.log('%s', printable(text));
}

/** On standard error, which is for people. */
export function note(text: string): void {
  console.error('%s', printable(`lockstep: ${text}`));
}

type Flags = NonNullable<ParseArgsConfig['options']>;
type Parsed<Known extends Flags> = ReturnType<
  typeof parseArgs<{ options: Known; allowPositionals: true; tokens: true }>
>;

export function parseFlags<Known extends Flags>(args: string[], options: Known): Parsed<Known> {
  const names = Object.keys(options);
  for (const token of parseArgs({ args, options, strict: false, tokens: true }).tokens) {
    if (token.kind !== 'option' || names.includes(token.name)) continue;
    const known = names.map((name) => `--${name}`);
    // The token has only a letter of a word with one dash, such as -port.
    const [given = ''] = (args[token.index] ?? '').split('=');
    throw badOption(`${quote(given)} is not an option of this command. ${choices(given, known)}`);
  }
  try {
    return parseArgs({ args, options, allowPositionals: true, tokens: true });
  } catch (error) {
    throw badOption(messageOf(error));
  }
}

export function numberFlag(name: string, text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  if (/^\d+$/.test(text)) return Number(text);
  throw badOption(`--${name} takes a whole number, not ${quote(text)}.`);
}

export function rangeFlag(
  name: string,
  text: string | undefined,
  least: number,
  most: number,
): number | undefined {
  return text === undefined ? undefined : wholeNumber(`--${name}`, numberFlag(name, text), least, most);
}

/** One word for each name, none of them empty. */
export function operands<const Names extends readonly string[]>(
  given: readonly string[],
  usage: string,
  ...names: Names
): { [Index in keyof Names]: string } {
  if (given.length === names.length && !given.includes(''))
    return given as { [Index in keyof Names]: string };
  throw badOption(`The command is: lockstep ${[usage, ...names].join(' ')} [options]`);
}

/** A command whose first word says what to do. */
export function withVerbs(
  name: string,
  help: string,
  verbs: Readonly<Record<string, (args: string[]) => Promise<number>>>,
): Command {
  return {
    help,
    run([verb = '', ...args]) {
      const run = Object.hasOwn(verbs, verb) ? verbs[verb] : undefined;
      if (run) return run(args);
      const problem = `\`lockstep ${name}\` is followed by one of ${listOf(Object.keys(verbs))}`;
      const ending = verb === '' ? '.' : `, not ${quote(verb)}.${didYouMean(verb, Object.keys(verbs))}`;
      throw badOption(problem + ending);
    },
  };
}
