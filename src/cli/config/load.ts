/** The options of `lockstep run`: flags beat variables, and those beat the config file. */
import { lstatSync } from 'node:fs';
import { badOption } from '../../base/bad-option.js';
import type { Level } from '../../base/environment.js';
import type { NodeOptions } from '../../node/options.js';
import { parseFlags } from '../command.js';
import type { Format } from '../logs/entry.js';
import { check, choose, type Chosen, treeOf } from './choose.js';
import { fromFile } from './file.js';
import { CONFIG_FILE, type Given, isOfCluster, OPTIONS } from './schema.js';
import {
  CONFIG_VARIABLE,
  type Flags,
  flagsOf,
  fromFlags,
  fromSecretVariables,
  fromVariables,
  type Variables,
  warningsOf,
} from './text.js';

const FLAGS: Flags = {
  ...flagsOf(OPTIONS),
  set: { type: 'string', multiple: true },
  config: { type: 'string' },
  'no-config': { type: 'boolean' },
  'print-config': { type: 'boolean' },
  json: { type: 'boolean' },
};

/** What the command itself acts on. */
interface CommandOptions {
  readonly plugins?: readonly string[];
  readonly watch?: boolean;
  readonly logLevel: Level;
  readonly logFormat: Format;
}

export interface Config {
  /** The config file that was read. */
  readonly file: string | undefined;
  readonly chosen: readonly Chosen[];
  readonly warnings: readonly string[];
  /** How to print the options, if that is all that is wanted. */
  readonly print: 'text' | 'json' | undefined;
  readonly command: CommandOptions;
  readonly node: NodeOptions & { readonly services: readonly string[]; readonly data: string };
}

/** Only those that the command needs. A property's default would override what the service sets. */
const DEFAULTS = Object.fromEntries(
  OPTIONS.filter(({ section }) => section === 'node' || section === 'command').map(({ key, byDefault }) => [
    key,
    byDefault,
  ]),
);

function fileOf(
  flag: string | undefined,
  variable: string | undefined,
  isWanted: boolean,
): string | undefined {
  if (flag === '') throw badOption('--config takes the path of a file.');
  if (flag !== undefined || !isWanted) return flag;
  // A link that leads nowhere is meant to be read, and must fail.
  return variable?.trim() || (lstatSync(CONFIG_FILE, { throwIfNoEntry: false }) && CONFIG_FILE);
}

function overruled(secrets: readonly Given[], others: readonly Given[]): string[] {
  return others.flatMap(({ option, name, source }) => {
    const secret = secrets.find((each) => each.option === option && each.name === name);
    return secret ? [`${source} is ignored, since ${secret.source} is set.`] : [];
  });
}

/** It takes the secrets out of `variables`. */
export function loadConfig(args: string[], variables: Variables): Config {
  const { values, positionals } = parseFlags(args, FLAGS);
  if (values.json && !values['print-config'])
    throw badOption('--json goes with --print-config. For logs as JSON, give --log-format json.');
  const isAmbient = values['no-config'] !== true;
  const file = fileOf(values.config as string | undefined, variables[CONFIG_VARIABLE], isAmbient);
  const secrets = fromSecretVariables(OPTIONS, variables);
  const inherited = isAmbient ? fromVariables(variables) : [];
  const all = [
    ...fromFlags(OPTIONS, values, positionals),
    ...secrets,
    ...inherited,
    ...(file === undefined ? [] : fromFile(file)),
  ];
  const hasCluster = all.some(({ option }) => option.key === 'cluster.etcd');
  // etcd's password may be in the environment for other commands.
  const chosen = choose(
    all.filter(({ option, isSecret }) => hasCluster || !isSecret || !isOfCluster(option)),
  );
  check(chosen);
  const tree = { ...DEFAULTS, ...treeOf(chosen), ...(!hasCluster && { cluster: undefined }) };
  const {
    plugins,
    watch,
    logLevel,
    logFormat,
    services = [],
    ...node
  } = tree as CommandOptions & Partial<Config['node']>;
  return {
    file,
    chosen,
    warnings: isAmbient ? [...warningsOf(variables), ...overruled(secrets, inherited)] : [],
    print: values['print-config'] ? (values.json ? 'json' : 'text') : undefined,
    command: { plugins, watch, logLevel, logFormat },
    node: { ...node, services } as Config['node'],
  };
}
