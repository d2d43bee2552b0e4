/** The schema and the options in force, for people to read. */
import type { Config } from './load.js';
import { isOfCluster, type Option, OPTIONS, type Section, targetOf, type Value } from './schema.js';

const [MARGIN, WIDTH] = [30, 100];

export const usageOf = ({ flag, operand, list }: Option): string =>
  list === 'operands' ? `${operand}...` : `--${flag} ${operand}`.trim();

function helpOf(option: Option): string {
  const { help, choices, list, byDefault, secretVariable, kind } = option;
  const variable = kind === 'secrets' ? `${secretVariable ?? ''}="NAME=TOKEN ..."` : secretVariable;
  const text =
    help +
    (byDefault === undefined ? '' : ` (${byDefault})`) +
    (choices ? `; one of ${choices.join(', ')}` : '') +
    (list === 'repeated' ? '; may be repeated' : '') +
    (variable === undefined ? '' : ` (or ${variable})`);
  const lines = text.match(new RegExp(`\\S.{0,${WIDTH - MARGIN - 1}}(?= |$)`, 'g')) ?? [];
  const usage = `  ${usageOf(option)}  `;
  const indent = `\n${' '.repeat(MARGIN)}`;
  return (usage.length > MARGIN ? usage.trimEnd() + indent : usage.padEnd(MARGIN)) + lines.join(indent);
}

export function helpFor(...sections: Section[]): string {
  return OPTIONS.filter(({ section, list }) => sections.includes(section) && list !== 'operands')
    .map(helpOf)
    .join('\n');
}

interface Shown {
  readonly value: Value | null;
  readonly source: string;
}

const withoutLogin = (text: string): string => text.replace(/\/\/[^/]*@/, '//(hidden)@');

function inForce({ chosen, node }: Config): [string, Shown][] {
  return OPTIONS.filter((option) => node.cluster !== undefined || !isOfCluster(option)).flatMap((option) => {
    const given = chosen.filter((each) => each.option === option);
    const { key, kind, byDefault = kind === 'switch' ? false : null } = option;
    // The service's own `static lockstep` lies between a property's default and these sources.
    const source = option.section === 'properties' ? 'default, unless the service sets it' : 'default';
    if (given.length === 0) return [[key, { value: byDefault, source }]];
    return given.map(({ name, value, source, isSecret }): [string, Shown] => [
      (isSecret ? targetOf(option) : key) + (name === undefined ? '' : `.${name}`),
      { value: isSecret ? '(hidden)' : typeof value === 'object' ? value.map(withoutLogin) : value, source },
    ]);
  });
}

/** A secret's file is named, and a secret itself is not shown. */
export function describe(config: Config): string {
  const { file = null, warnings, print } = config;
  const options = inForce(config);
  if (print === 'json') return JSON.stringify({ file, options: Object.fromEntries(options), warnings });
  const rows = options.map(([key, { value, source }]) => [
    key,
    value === null ? '-' : JSON.stringify(value),
    source,
  ]);
  return rows
    .map(([key = '', value = '', source = '']) => `${key.padEnd(27)} ${value.padEnd(24)} ${source}`)
    .join('\n');
}
