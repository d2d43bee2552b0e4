/** Options that come as text: flags and variables. */
import { badOption } from '../../base/bad-option.js';
import type { Layer } from '../../base/properties.js';
import { nearest } from '../../base/suggest.js';
import { quote } from '../../base/text.js';
import { changesOf, flatten } from '../properties.js';
import { filled, takeVariable } from '../secrets.js';
import {
  from,
  type Given,
  OPERANDS,
  type Option,
  OPTIONS,
  PREFIX,
  type Value,
  variableOf,
} from './schema.js';

export type Flags = Record<string, { readonly type: 'string' | 'boolean'; readonly multiple?: boolean }>;
export type Variables = Record<string, string | undefined>;

export const CONFIG_VARIABLE = variableOf('config');

/** What Kubernetes and Docker's links set for a service whose name is `lockstep`, or begins so. */
const OF_CONTAINERS = /_SERVICE_(?:HOST|PORT(?:_\w+)?)$|_PORT_\d+_(?:TCP|UDP|SCTP)|^LOCKSTEP_(?:NAME$|ENV_)/;
const isLink = (name: string, text: string): boolean =>
  name.endsWith('_PORT') && /^(?:tcp|udp|sctp):\/\//.test(text);
const OF_OTHER_COMMANDS = ['LOCKSTEP_SEED', 'LOCKSTEP_URL'];

/** A switch has a second flag, to turn off what a variable or the file turns on. */
export function flagsOf(options: readonly Option[]): Flags {
  const flagged = options.filter(({ list }) => list !== 'operands');
  const switches = flagged.filter(({ kind }) => kind === 'switch');
  return Object.fromEntries<Flags[string]>([
    ...flagged.map(
      ({ flag, kind, list }) =>
        [flag, { type: kind === 'switch' ? 'boolean' : 'string', multiple: list === 'repeated' }] as const,
    ),
    ...switches.map(({ flag }) => [`no-${flag}`, { type: 'boolean' }] as const),
  ]);
}

const itemsOf = (text: string): string[] => text.split(',').flatMap((item) => item.trim() || []);

function valueOf({ kind, list }: Option, label: string, text: string): Value {
  if (list !== undefined) return itemsOf(text);
  if (kind === 'number') {
    if (/^\d+$/.test(text)) return Number(text);
    throw badOption(`${label} takes a whole number, not ${quote(text)}.`);
  }
  if (kind !== 'switch') return text;
  if (/^(?:true|1|yes|on)$/i.test(text)) return true;
  if (/^(?:false|0|no|off)$/i.test(text)) return false;
  throw badOption(`${label} takes true or false, not ${quote(text)}.`);
}

/** No message shows the texts, which may be tokens by mistake. */
function pairsOf(option: Option, source: string, texts: readonly string[], isSecret?: true): Given[] {
  const names = new Set<string>();
  return texts.map((text) => {
    const [, name, value] = /^([^=]+)=([^=].*)$/s.exec(text) ?? [];
    if (name === undefined || value === undefined)
      throw badOption(`${source} takes NAME=${isSecret ? 'TOKEN' : 'FILE'}, with the name of a domain.`);
    if (names.has(name)) throw badOption(`${source} names one domain twice.`);
    names.add(name);
    return { option, name, source, label: source, isSecret, value: () => value };
  });
}

function fromFlag(option: Option, values: Readonly<Record<string, unknown>>): Given[] {
  const [source, negation] = [`--${option.flag}`, `--no-${option.flag}`];
  const given = values[option.flag] as Value | undefined;
  if (values[`no-${option.flag}`] === true) {
    if (given !== undefined) throw badOption(`Give ${source} or ${negation}, not both.`);
    return [{ option, source: negation, label: negation, value: () => false }];
  }
  if (given === undefined) return [];
  if (option.kind === 'secrets') return pairsOf(option, source, given as string[]);
  const value = (): Value => (typeof given === 'string' ? valueOf(option, source, given) : given);
  return [{ option, source, label: source, value }];
}

/** `--set NAME=VALUE` is another way to write a property's flag, and `--set NAME=` unsets it. */
function fromSet(words: readonly string[], flagged: readonly Given[]): Given[] {
  const changes = from('--set', () => changesOf(words));
  const values = flatten(changes as Layer) as Map<string, Value | null>;
  return OPTIONS.flatMap((option) => {
    const { key } = option;
    if (!values.has(key) && !(changes.retention === null && key.startsWith('retention.'))) return [];
    if (flagged.some((given) => given.option === option))
      throw badOption(`${key} is given twice: by its flag and by --set.`);
    return [{ option, source: '--set', label: `--set ${key}`, value: () => values.get(key) ?? undefined }];
  });
}

export function fromFlags(
  options: readonly Option[],
  values: Readonly<Record<string, unknown>>,
  operands: readonly string[] = [],
): Given[] {
  const flagged = options.flatMap((option): Given[] => {
    if (option.list !== 'operands') return fromFlag(option, values);
    return operands.length === 0 ? [] : [{ option, source: OPERANDS, label: 'FILE', value: () => operands }];
  });
  return [...flagged, ...fromSet((values.set ?? []) as string[], flagged)];
}

/** It removes them from the environment, so call it before any plugin is loaded. */
export function fromSecretVariables(options: readonly Option[], variables: Variables): Given[] {
  return options.flatMap((option): Given[] => {
    const { secretVariable: source } = option;
    const text = source === undefined ? undefined : takeVariable(source, variables);
    if (source === undefined || text === undefined) return [];
    if (option.kind === 'secrets') return pairsOf(option, source, filled(source, text).split(/\s+/), true);
    return [{ option, source, label: source, isSecret: true, value: () => filled(source, text) }];
  });
}

export function fromVariables(variables: Variables): Given[] {
  return OPTIONS.flatMap((option): Given[] => {
    const { variable: source, kind, key } = option;
    const text = variables[source]?.trim();
    if (text === undefined || isLink(source, text)) return [];
    if (kind === 'secrets') return pairsOf(option, source, itemsOf(text));
    // Templates leave variables empty. But that must not take a node's lock off, or the node out of its cluster.
    if (text === '' && kind !== 'secret' && key !== 'cluster.etcd') return [];
    return [{ option, source, label: source, value: () => valueOf(option, source, filled(source, text)) }];
  });
}

/** The environment is shared with other programs, so a name that is no option is never a reason to refuse. */
export function warningsOf(variables: Variables): string[] {
  const known = OPTIONS.flatMap(({ variable, secretVariable }) => [variable, secretVariable ?? []].flat());
  known.push(CONFIG_VARIABLE, ...OF_OTHER_COMMANDS);
  // The prefix would make any two names look alike.
  const endings = known.map((name) => name.slice(PREFIX.length));
  return Object.entries(variables).flatMap(([name, text = '']) => {
    if (!name.startsWith(PREFIX) || known.includes(name) || OF_CONTAINERS.test(name) || isLink(name, text))
      return [];
    const ending = name.slice(PREFIX.length);
    const near = nearest(ending, endings);
    const meant = near === undefined ? optionLike(ending)?.variable : PREFIX + near;
    return [
      `${name} is not an option, and is ignored.${meant === undefined ? '' : ` Did you mean ${meant}?`}`,
    ];
  });
}

/** The option that a name is a slip for, in the spelling of any source. */
export function optionLike(name: string): Option | undefined {
  const spellings = new Map<string, Option>();
  for (const spell of [
    ({ key }: Option) => key.replaceAll('.', ''),
    ({ flag }: Option) => flag,
    ({ key }: Option) => key.replace(/^\w+\./, '').replaceAll('.', ''),
  ])
    for (const option of OPTIONS) if (!spellings.has(spell(option))) spellings.set(spell(option), option);
  return spellings.get(nearest(name.replaceAll('.', ''), [...spellings.keys()]) ?? '');
}
