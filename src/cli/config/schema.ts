/**
 * Every option of `lockstep run`, once. The flags, the help, the variables and the config file's keys derive from it,
 * and a test holds the table in docs/configuration.md to it. Ranges are left to the node's own checks.
 */
import { badOption } from '../../base/bad-option.js';
import { LockstepError } from '../../base/errors.js';
import { CHOICES, type Properties, propertiesOf, type Retention } from '../../base/properties.js';
import { DEFAULT_LOG_LIMIT_MB, DEFAULT_PEER_TIMEOUT_MS } from '../../node/cluster/options.js';
import { FORMATS, LEVELS } from '../logs/entry.js';
import { flatten } from '../properties.js';

export const PREFIX = 'LOCKSTEP_';
/** The source of the services that follow `lockstep run`. */
export const OPERANDS = 'command line';
export const CONFIG_FILE = 'lockstep.config.json';

/** The last four are paths. The node is given what the files of the last three hold. `secrets` has one for each name. */
export type Kind = 'switch' | 'number' | 'text' | 'path' | 'pem' | 'secret' | 'secrets';

/** `command` is for the command itself, and `etcd` is the part of `cluster` that says how to reach it. */
export type Section = 'node' | 'command' | 'access' | 'properties' | 'domains' | 'etcd' | 'cluster';

interface Details {
  /** By default it is the key's words, without `cluster`. */
  readonly flag?: string;
  /** How a list is given by its flag. A variable always has commas. */
  readonly list?: 'repeated' | 'commas' | 'operands';
  readonly choices?: readonly string[] | undefined;
  readonly byDefault?: string | number | undefined;
  /** The variable that holds the secret itself. */
  readonly secretVariable?: string;
  /** Options that make sense only together share this, and are checked as one. */
  readonly set?: string;
}

export interface Option extends Details {
  /** Its path in the config file. It is the same in the options of `startNode`, less the `File` of a secret. */
  readonly key: string;
  readonly kind: Kind;
  readonly section: Section;
  readonly flag: string;
  readonly variable: string;
  /** What stands for its value in the help. */
  readonly operand: string;
  readonly help: string;
}

type Row = readonly [key: string, kind: Kind, operand: string, help: string, details?: Details];

export const variableOf = (flag: string): string => PREFIX + flag.toUpperCase().replaceAll('-', '_');

function optionsOf(section: Section, rows: readonly Row[]): Option[] {
  return rows.map(([key, kind, operand, help, details]) => {
    const words = key.replace(/^cluster\./, '').replace(/\.|(?=[A-Z])/g, '-');
    const flag = details?.flag ?? words.toLowerCase();
    return { ...details, key, kind, section, flag, variable: variableOf(flag), operand, help };
  });
}

type PropertyKey = Exclude<keyof Properties, 'retention'> | `retention.${keyof Retention}`;

const PROPERTIES: Readonly<Record<PropertyKey, readonly [operand: string, help: string]>> = {
  replicas: ['N', 'members of each group'],
  style: ['STYLE', 'the replication style'],
  checkpointEvery: ['ENTRIES', 'log entries between automatic checkpoints'],
  minReplicas: ['N', 'lost members are replaced up to this many; by default all are'],
  membership: ['KIND', 'whether lost members are replaced'],
  updateEvery: ['ENTRIES', 'log entries between updates for warm backups'],
  monitorIntervalMs: ['MS', 'how often busy members are looked at'],
  monitorTimeoutMs: ['MS', 'how long a member may stand still'],
  memoryLimitMb: ['MIB', 'how much memory service code may take without awaiting'],
  slowLagEntries: ['N', 'a member this far behind slows the intake'],
  evictLagEntries: ['N', 'a member this far behind is taken out'],
  'retention.keepMs': ['MS', 'how long an idempotency key or an idle session is kept'],
  'retention.keepAtLeastMs': ['MS', 'no younger key is forgotten to make room'],
  'retention.maxKeys': ['N', 'room for idempotency keys'],
  'retention.maxSessions': ['N', 'room for sessions'],
  'retention.maxReplyBytes': ['N', 'room for the replies that a retry gets'],
  'retention.maxEvents': ['N', 'room for events that subscribers resume from'],
  'retention.maxEventBytes': ['N', 'the same in bytes'],
};

const PROPERTY_DEFAULTS = flatten({ ...propertiesOf(), minReplicas: undefined });

// prettier-ignore
export const OPTIONS: readonly Option[] = [
  ...optionsOf('node', [
    ['services', 'path', 'FILE', "the services' files", { list: 'operands' }],
    ['data', 'path', 'DIR', 'where logs and checkpoints are kept', { byDefault: '.lockstep' }],
    ['port', 'number', 'N', 'the HTTP port; 0 takes any that is free', { byDefault: 7400 }],
    ['host', 'text', 'ADDRESS', "where that port listens; beyond loopback it needs a callers' token", { byDefault: 'localhost' }],
    ['listen', 'text', 'ADDRESS', 'serve there too, as tcp://127.0.0.1:7401, tls://0.0.0.0:7401 or unix:///run/bank.sock', { list: 'repeated' }],
    ['allowOrigins', 'text', 'ORIGIN', 'let pages of this origin, such as http://localhost:5173, make calls', { flag: 'allow-origin', list: 'repeated' }],
    ['trustReplay', 'switch', '', 'start even if the log was written on another engine, or does not reproduce its digests'],
  ]),
  ...optionsOf('command', [
    ['plugins', 'path', 'FILE', 'a module that exports protocols or interceptors', { flag: 'plugin', list: 'repeated' }],
    ['watch', 'switch', '', 'upgrade a group when its file, or a local file that it imports, is saved'],
    ['logLevel', 'text', 'LEVEL', 'the least that is printed', { choices: LEVELS, byDefault: 'debug' }],
    ['logFormat', 'text', 'FORMAT', 'auto is pretty on a terminal, and plain elsewhere', { choices: FORMATS, byDefault: 'auto' }],
  ]),
  ...optionsOf('access', [
    ['tokenFile', 'secret', 'FILE', "the callers' tokens, one a line", { secretVariable: 'LOCKSTEP_TOKEN' }],
    ['adminTokenFile', 'secret', 'FILE', 'the tokens for /admin', { secretVariable: 'LOCKSTEP_ADMIN_TOKEN' }],
    ['tls.cert', 'pem', 'FILE', 'a PEM certificate, with which the port serves HTTPS', { set: 'tls' }],
    ['tls.key', 'pem', 'FILE', 'its private key', { set: 'tls' }],
  ]),
  ...optionsOf('properties', Object.entries(PROPERTIES).map(([key, [operand, help]]): Row => [
    key, key in CHOICES ? 'text' : 'number', operand, help, { choices: CHOICES[key], byDefault: PROPERTY_DEFAULTS.get(key) },
  ])),
  ...optionsOf('domains', [
    ['allowDomains', 'switch', '', "let the groups of other domains call this node's"],
    ['domainTokenFiles', 'secrets', 'NAME=FILE', 'the token for calls to GROUP@NAME', { flag: 'domain-token-file', list: 'repeated', secretVariable: 'LOCKSTEP_DOMAIN_TOKENS' }],
    ['domainCa', 'pem', 'FILE', "the authority of other domains' certificates, as PEM"],
  ]),
  ...optionsOf('etcd', [
    ['cluster.etcd', 'text', 'URL,URL,...', 'the members of etcd, the nearest first', { list: 'commas' }],
    ['cluster.domain', 'text', 'NAME', 'tells clusters apart that share an etcd', { byDefault: 'default' }],
    ['cluster.etcdTls.ca', 'pem', 'FILE', "the authority of etcd's certificate, as PEM", { flag: 'etcd-ca' }],
    ['cluster.etcdTls.cert', 'pem', 'FILE', "this node's certificate for etcd", { flag: 'etcd-cert', set: 'etcdTls' }],
    ['cluster.etcdTls.key', 'pem', 'FILE', 'its private key', { flag: 'etcd-key', set: 'etcdTls' }],
    ['cluster.etcdUser', 'text', 'NAME', 'a user of etcd', { set: 'login' }],
    ['cluster.etcdPasswordFile', 'secret', 'FILE', "that user's password", { secretVariable: 'LOCKSTEP_ETCD_PASSWORD', set: 'login' }],
  ]),
  ...optionsOf('cluster', [
    ['cluster.etcdHistorySeconds', 'number', 'SECONDS', 'compact etcd even if others use it, and keep this much', { flag: 'etcd-history' }],
    ['cluster.etcdLogLimitMb', 'number', 'MIB', 'a group whose log takes more of etcd refuses calls', { flag: 'etcd-log-limit', byDefault: DEFAULT_LOG_LIMIT_MB }],
    ['cluster.node', 'text', 'NAME', "this node's name, which no other has"],
    ['cluster.zone', 'text', 'NAME', 'members are spread over the zones'],
    ['cluster.peer', 'text', 'HOST:PORT', 'where it listens for other nodes; by default any port of the address that leads to etcd'],
    ['cluster.advertise', 'text', 'HOST', 'by which other nodes reach that, if it is another'],
    ['cluster.peerTls.ca', 'pem', 'FILE', 'the authority for mutual TLS between nodes', { flag: 'peer-ca', set: 'peerTls' }],
    ['cluster.peerTls.cert', 'pem', 'FILE', "this node's certificate for that", { flag: 'peer-cert', set: 'peerTls' }],
    ['cluster.peerTls.key', 'pem', 'FILE', 'its private key', { flag: 'peer-key', set: 'peerTls' }],
    ['cluster.peerTimeoutMs', 'number', 'MS', 'how long another node may be silent', { flag: 'peer-timeout', byDefault: DEFAULT_PEER_TIMEOUT_MS }],
    ['cluster.upgrade', 'switch', '', "switch the cluster to this node's code; with all other nodes stopped, also to its version of Node"],
  ]),
];

export const isOfCluster = ({ section }: Option): boolean => section === 'etcd' || section === 'cluster';

/** Its path in the options of `startNode`. */
export const targetOf = ({ key }: Option): string => key.replace(/File(s?)$/, '$1');

export type Value = string | number | boolean | readonly string[];

/** A value for an option, from one of the sources. */
export interface Given {
  readonly option: Option;
  /** Which of an option's `secrets` it is. */
  readonly name?: string;
  /** The flag, the variable, or the file and the line. */
  readonly source: string;
  /** What a sentence calls it. */
  readonly label: string;
  /** Its value is the secret, and not a path. */
  readonly isSecret?: true;
  /** Throws if it is not of the option's kind. A variable that a flag overrides is never asked. Undefined unsets it. */
  readonly value: () => Value | undefined;
}

/** Runs a check that knows nothing of sources, and puts this one before its refusal. */
export function from<Result>(source: string, check: () => Result): Result {
  try {
    return check();
  } catch (error) {
    throw error instanceof LockstepError ? badOption(`${source}: ${error.message}`) : error;
  }
}
