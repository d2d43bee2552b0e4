import { basename, extname } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Reporter } from '../base/environment.js';
import { LockstepError } from '../base/errors.js';
import { listOf, quote } from '../base/text.js';
import { active } from '../group/styles/active.js';
import type { Style } from '../group/styles/style.js';
import { printReport } from './print.js';

export interface NodeOptions {
  /** The services' files. Each group is named after its file: `bank.ts` gives `bank`. */
  readonly services: readonly (string | URL)[];
  /** The folder for logs and checkpoints. The default is `.lockstep`. */
  readonly data?: string;
  /** Serves HTTP on this port of loopback, or with 0 on any that is free. Without it, nothing listens. */
  readonly port?: number;
  /** Members of each group. The default is 3. */
  readonly replicas?: number;
  readonly style?: 'active';
  /** Entries between automatic checkpoints. The default is 100,000. */
  readonly checkpointEvery?: number;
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
  readonly replicas: number;
  readonly style: Style;
  readonly checkpointEvery: number;
  readonly trustReplay: boolean;
  readonly report: Reporter;
}

const STYLES = [active];
const KNOWN = [
  'services',
  'data',
  'port',
  'replicas',
  'style',
  'checkpointEvery',
  'trustReplay',
  'report',
  'signal',
];
export const MAX_REPLICAS = 16;
const MAX_NAME_BYTES = 100;

export const bad = (message: string): LockstepError => new LockstepError('bad-option', message);

/** For input whose type says that it is one, which `Array.isArray` would turn into `any[]`. */
export const isList = (value: unknown): boolean => Array.isArray(value);

export function wholeNumber(name: string, value: unknown, least: number, most = Infinity): number {
  if (Number.isSafeInteger(value) && (value as number) >= least && (value as number) <= most)
    return value as number;
  const range = most === Infinity ? `of at least ${least}` : `from ${least} to ${most}`;
  throw bad(
    `${name} must be a whole number ${range}, not ${typeof value === 'string' ? quote(value) : String(value)}.`,
  );
}

export function refuseUnknown(options: object, known: readonly string[], of = ''): void {
  const unknown = Object.keys(options).find((name) => !known.includes(name));
  if (unknown !== undefined)
    throw bad(`${quote(unknown)} is not an option${of}. There are: ${listOf(known)}.`);
}

export function filesOf(services: unknown): Map<string, string> {
  if (!Array.isArray(services) || services.length === 0)
    throw bad('Name at least one service file, such as bank.ts.');
  const files = new Map<string, string>();
  for (const service of services as unknown[]) {
    if (typeof service !== 'string' && !(service instanceof URL)) {
      throw bad(
        `A service is given as the path of its file, not as a ${typeof service}: it runs on other threads.`,
      );
    }
    const file = String(service).startsWith('file:') ? fileURLToPath(service) : String(service);
    const name = basename(file, extname(file)).normalize();
    if (!/^[\p{L}\p{N}_][\p{L}\p{N}_. -]*$/u.test(name) || Buffer.byteLength(name) > MAX_NAME_BYTES) {
      const rule = `up to ${MAX_NAME_BYTES} bytes of letters, digits, spaces, "_", "." and "-"`;
      throw bad(`A group is named after its file, and ${quote(file)} gives no usable name. Use ${rule}.`);
    }
    // Some file systems would give both the same folder.
    const twin = [...files].find(([other]) => other.toLowerCase() === name.toLowerCase());
    if (twin) throw bad(`${twin[1]} and ${file} would both be the group ${name}. Rename one.`);
    files.set(name, file);
  }
  return files;
}

export function settingsOf(options: NodeOptions): Settings {
  if (typeof options !== 'object' || Array.isArray(options))
    throw bad("Pass options, such as { services: ['bank.ts'] }.");
  refuseUnknown(options, KNOWN);
  const { data = '.lockstep', port, replicas = 3, checkpointEvery = 100_000, report = printReport } = options;
  const styleName: string = options.style ?? active.name;
  const style = STYLES.find(({ name }) => name === styleName);
  if (style === undefined) {
    throw bad(
      `The style ${quote(styleName)} is not available. This version has: ${listOf(STYLES.map(({ name }) => name))}.`,
    );
  }
  if (typeof data !== 'string' || data === '') throw bad('data must be the path of a folder.');
  if (typeof report !== 'function') throw bad('report must be a function.');
  return {
    files: filesOf(options.services),
    data,
    port: port === undefined ? undefined : wholeNumber('The port', port, 0, 65_535),
    replicas: wholeNumber('The number of replicas', replicas, 1, MAX_REPLICAS),
    style,
    checkpointEvery: wholeNumber('The number of entries between checkpoints', checkpointEvery, 1),
    trustReplay: options.trustReplay === true,
    report,
  };
}
