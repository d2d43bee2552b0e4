import { basename, extname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { badOption, isList, refuseUnknown, wholeNumber } from '../base/bad-option.js';
import type { Reporter } from '../base/environment.js';
import { messageOf } from '../base/errors.js';
import { isGroupName } from '../base/group-name.js';
import { type Layer, layerOf, MAX_REPLICAS, PROPERTY_NAMES } from '../base/properties.js';
import { quote } from '../base/text.js';
import { originsOf } from '../protocol/http/front.js';
import { type Interceptor, interceptorsOf } from '../protocol/interceptors.js';
import { type Protocol, protocolsOf } from '../protocol/protocol.js';
import { type Access, ACCESS_OPTIONS, accessOf, type AccessOptions } from './access.js';
import type { ClusterOptions } from './cluster/options.js';
import { DOMAINS_OPTIONS, domainsOf, type DomainsOptions, type DomainsSettings } from './domains/options.js';
import { printReport } from './print.js';

/** Any property of a group may be given too, such as `style` or `replicas`. It applies to each of `services`. */
export interface NodeOptions extends Layer, AccessOptions, DomainsOptions {
  /** The services' files. Each group is named after its file: `bank.ts` gives `bank`. */
  readonly services: readonly (string | URL)[];
  /** The folder for logs and checkpoints. The default is `.lockstep`. */
  readonly data?: string;
  /** Serves HTTP on this port of `host`, or with 0 on any that is free. Without it or `listen`, nothing listens. */
  readonly port?: number;
  /** More addresses to serve, such as `tcp://127.0.0.1:7401` or `unix:///run/bank.sock`. */
  readonly listen?: readonly (string | URL)[];
  /** For schemes of your own in `listen`. They come before the built-in ones. */
  readonly protocols?: readonly Protocol[];
  /** Each call from outside goes through these, the first outermost, whatever its protocol. */
  readonly interceptors?: readonly Interceptor[];
  /** Pages of these origins, such as `http://localhost:5173`, may make calls. */
  readonly allowOrigins?: readonly string[];
  /** Makes it one node of a cluster, whose logs are in etcd. */
  readonly cluster?: ClusterOptions | undefined;
  /** Starts even if the log was written on another engine, or doesn't reproduce its digests. */
  readonly trustReplay?: boolean;
  /** Takes the services' console output and Lockstep's warnings, which are otherwise printed. */
  readonly report?: Reporter;
  /** Gives up a start that is under way. */
  readonly signal?: AbortSignal;
}

export interface Settings {
  /** Paths, by the name of their group. */
  readonly files: ReadonlyMap<string, string>;
  readonly data: string;
  readonly port: number | undefined;
  readonly listen: readonly (string | URL)[];
  readonly protocols: readonly Protocol[];
  readonly interceptors: readonly Interceptor[];
  readonly access: Access;
  readonly domains: DomainsSettings;
  readonly origins: ReadonlySet<string>;
  readonly creation: Layer;
  readonly trustReplay: boolean;
  readonly report: Reporter;
}

export const NODE_OPTIONS = [
  'services',
  'data',
  'port',
  'listen',
  ...ACCESS_OPTIONS,
  'protocols',
  'interceptors',
  'allowOrigins',
  ...DOMAINS_OPTIONS,
  'cluster',
  'trustReplay',
  'report',
  'signal',
];
const MAX_NAME_BYTES = 100;

export function pathOf(service: unknown): string {
  if (typeof service !== 'string' && !(service instanceof URL))
    throw badOption(
      `A service is given as the path of its file, not as a ${typeof service}: it runs on other threads.`,
    );
  return String(service).startsWith('file:') ? fileURLToPath(service) : String(service);
}

export function checkGroupName(
  name: unknown,
  problem = `${quote(String(name))} can't be the name of a group.`,
): string {
  const composed = typeof name === 'string' ? name.normalize() : '';
  if (isGroupName(composed) && Buffer.byteLength(composed) <= MAX_NAME_BYTES) return composed;
  throw badOption(
    `${problem} Use up to ${MAX_NAME_BYTES} bytes of letters, digits, spaces, "_", "." and "-".`,
  );
}

export function nameOf(file: string): string {
  const problem = `A group is named after its file, and ${quote(file)} gives no usable name.`;
  return checkGroupName(basename(file, extname(file)), problem);
}

export function filesOf(services: unknown): Map<string, string> {
  if (!Array.isArray(services) || services.length === 0)
    throw badOption('Name at least one service file, such as bank.ts.');
  const files = new Map<string, string>();
  for (const file of (services as unknown[]).map(pathOf)) {
    const name = nameOf(file);
    // Some file systems would give both the same folder.
    const twin = [...files].find(([other]) => other.toLowerCase() === name.toLowerCase());
    if (twin) throw badOption(`${twin[1]} and ${file} would both be the group ${name}. Rename one.`);
    files.set(name, file);
  }
  return files;
}

/** The properties among a node's options. */
export function creationOf(options: Layer): Layer {
  const { replicas, checkpointEvery } = options;
  if (replicas !== undefined) wholeNumber('The number of replicas', replicas, 1, MAX_REPLICAS);
  if (checkpointEvery !== undefined)
    wholeNumber('The number of entries between checkpoints', checkpointEvery, 1);
  try {
    return layerOf(
      Object.fromEntries(Object.entries(options).filter(([name]) => PROPERTY_NAMES.includes(name))),
    );
  } catch (error) {
    throw badOption(messageOf(error));
  }
}

export function pluginOf(given: {
  protocols?: unknown;
  interceptors?: unknown;
}): Pick<Settings, 'protocols' | 'interceptors'> {
  return { protocols: protocolsOf(given.protocols), interceptors: interceptorsOf(given.interceptors) };
}

export function settingsOf(options: NodeOptions): Settings {
  if (Object(options) !== options || Array.isArray(options))
    throw badOption("Pass options, such as { services: ['bank.ts'] }.");
  refuseUnknown(options, [...NODE_OPTIONS, ...PROPERTY_NAMES]);
  const { data = '.lockstep', port, listen = [], report = printReport } = options;
  if (!isList(listen))
    throw badOption("listen must be a list of addresses, such as ['tcp://127.0.0.1:7401'].");
  if (typeof data !== 'string' || data === '') throw badOption('data must be the path of a folder.');
  if (options.host !== undefined && port === undefined)
    throw badOption(
      'host says where port listens, so give a port too. An address in listen has its own host.',
    );
  if (typeof report !== 'function') throw badOption('report must be a function.');
  return {
    creation: creationOf(options),
    files: filesOf(options.services),
    data,
    port: port === undefined ? undefined : wholeNumber('The port', port, 0, 65_535),
    listen,
    ...pluginOf(options),
    access: accessOf(options),
    domains: domainsOf(options),
    origins: originsOf(options.allowOrigins),
    trustReplay: options.trustReplay === true,
    report,
  };
}
