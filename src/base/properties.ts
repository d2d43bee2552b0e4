/** How a group is run. Each layer may set any property, and a later layer wins. docs/groups.md explains them. */
import { choices, didYouMean } from './suggest.js';
import { listOf } from './text.js';

export const STYLE_NAMES = [
  'active',
  'voting',
  'semi-active',
  'warm-passive',
  'cold-passive',
  'stateless',
] as const;
export type StyleName = (typeof STYLE_NAMES)[number];

export interface Retention {
  /** How long an idempotency key, or an idle session, is remembered. */
  readonly keepMs: number;
  /** A key younger than this is never forgotten to make room: new keys are refused instead. */
  readonly keepAtLeastMs: number;
  readonly maxKeys: number;
  readonly maxSessions: number;
  /** Room for the replies to keyed calls, and as much again for those to sessions. */
  readonly maxReplyBytes: number;
  /** The backlog that subscribers resume from, for all topics together. */
  readonly maxEvents: number;
  readonly maxEventBytes: number;
}

export interface Properties {
  readonly style: StyleName;
  /** How many members the group starts with. */
  readonly replicas: number;
  /** Members that are lost are replaced up to this many. By default it is `replicas`. */
  readonly minReplicas: number;
  /** Under `manual`, no member is replaced. */
  readonly membership: 'automatic' | 'manual';
  /** Log entries between checkpoints, and between a warm-passive primary's updates. */
  readonly checkpointEvery: number;
  readonly updateEvery: number;
  /** How often busy members are looked at, and how long one may stand still. */
  readonly monitorIntervalMs: number;
  readonly monitorTimeoutMs: number;
  /** How much memory service code may take without blocking, at each member. */
  readonly memoryLimitMb: number;
  /** A member that is this many entries behind slows the intake; and this many, is taken out. */
  readonly slowLagEntries: number;
  readonly evictLagEntries: number;
  readonly retention: Retention;
}

export type Layer = Partial<Omit<Properties, 'retention'>> & { readonly retention?: Partial<Retention> };

/** Changes to a layer. A null removes the property from it. */
export type LayerChanges = {
  readonly [Name in keyof Omit<Properties, 'retention'>]?: Properties[Name] | null;
} & {
  readonly retention?: { readonly [Name in keyof Retention]?: number | null } | null;
};

/** These decide how a log replays, so they are part of its format. */
export const DEFAULT_RETENTION: Retention = {
  keepMs: 24 * 60 * 60 * 1000,
  keepAtLeastMs: 30_000,
  maxKeys: 2_000_000,
  maxSessions: 100_000,
  maxReplyBytes: 32 * 1024 * 1024,
  maxEvents: 100_000,
  maxEventBytes: 16 * 1024 * 1024,
};

const DEFAULTS = {
  style: 'active',
  replicas: 3,
  membership: 'automatic',
  checkpointEvery: 100_000,
  updateEvery: 10_000,
  monitorIntervalMs: 100,
  monitorTimeoutMs: 6000,
  memoryLimitMb: 512,
  slowLagEntries: 20_000,
  evictLagEntries: 200_000,
} as const;

/** A step that is slow has to be seen to be so, well before it counts as hung. */
const LOOKS_EACH_TIMEOUT = 12;

export const MAX_REPLICAS = 16;
export const PROPERTY_NAMES = [...Object.keys(DEFAULTS), 'minReplicas', 'retention'];
export const CHOICES: Record<string, readonly string[]> = {
  style: STYLE_NAMES,
  membership: ['automatic', 'manual'],
};
const LEAST: Record<string, number> = { monitorTimeoutMs: 100 };
const MOST: Record<string, number> = {
  replicas: MAX_REPLICAS,
  minReplicas: MAX_REPLICAS,
  monitorIntervalMs: 3_600_000,
  maxKeys: 32_000_000,
  maxReplyBytes: 128 * 1024 * 1024,
  maxEventBytes: 128 * 1024 * 1024,
};

export function refuseValue(name: string, expected: string, value: unknown, advice = ''): never {
  const text = typeof value === 'number' || typeof value === 'bigint' ? String(value) : JSON.stringify(value);
  throw new TypeError(`${name} must be ${expected}, not ${text}.${advice}`);
}

/** `prefix` goes before a field's name in a message, as in `lockstep.`. */
export function fieldsOf(value: unknown, prefix: string, known: readonly string[]): Record<string, unknown> {
  if (value === undefined) return {};
  if (typeof value !== 'object' || value === null || Array.isArray(value))
    refuseValue(prefix.slice(0, -1) || 'The properties', 'an object', value);
  const unknown = Object.keys(value).find((key) => !known.includes(key));
  if (unknown !== undefined)
    throw new TypeError(`${prefix}${unknown} is not an option. ${choices(unknown, known)}`);
  return value as Record<string, unknown>;
}

export function countOf(value: unknown, name: string, most = Infinity, least = 1): number {
  if (!Number.isSafeInteger(value) || (value as number) < 1)
    refuseValue(name, 'a whole number above 0', value);
  if ((value as number) < least) refuseValue(name, `at least ${least}`, value);
  if ((value as number) > most) refuseValue(name, `at most ${most}`, value);
  return value as number;
}

function checked(fields: Record<string, unknown>, prefix: string): Record<string, unknown> {
  const given = Object.entries(fields).filter(([, value]) => value !== undefined && value !== null);
  const entries = given.map(([key, value]): [string, unknown] => {
    const [name, known] = [prefix + key, CHOICES[key]];
    if (key === 'retention')
      return [key, checked(fieldsOf(value, `${name}.`, Object.keys(DEFAULT_RETENTION)), `${name}.`)];
    if (known === undefined) return [key, countOf(value, name, MOST[key], LEAST[key])];
    if (known.includes(value as string)) return [key, value];
    const advice = typeof value === 'string' ? didYouMean(value, known) : '';
    return refuseValue(name, `one of ${listOf(known)}`, value, advice);
  });
  return Object.fromEntries(entries.sort(([a], [b]) => (a < b ? -1 : 1)));
}

/** Leaves out what is undefined or null. Equal layers give equal JSON. Throws a TypeError that names the property at fault. */
export function layerOf(value: unknown, prefix = ''): Layer {
  const layer: Layer = checked(fieldsOf(value, prefix, PROPERTY_NAMES), prefix);
  const { replicas = Infinity, minReplicas = 0 } = layer;
  if (minReplicas > replicas)
    refuseValue(`${prefix}minReplicas`, `at most replicas (${replicas})`, minReplicas);
  return layer;
}

export function changed(layer: Layer, changes: unknown): Layer {
  const { retention, ...rest } = fieldsOf(changes, '', PROPERTY_NAMES);
  const isPartial = typeof retention === 'object' && retention !== null && !Array.isArray(retention);
  const given = Object.entries(rest).filter(([, value]) => value !== undefined);
  return layerOf({
    ...layer,
    ...Object.fromEntries(given),
    retention: isPartial
      ? { ...layer.retention, ...retention }
      : retention === undefined
        ? layer.retention
        : retention,
  });
}

/** Where two layers clash, the smaller of a pair gives way, so that there always are properties to run on. */
export function propertiesOf(...layers: readonly Layer[]): Properties {
  const merged = Object.assign({}, DEFAULTS, ...layers) as Properties;
  const { minReplicas = merged.replicas } = merged as Layer;
  return {
    ...merged,
    minReplicas: Math.min(minReplicas, merged.replicas),
    monitorIntervalMs: Math.min(
      merged.monitorIntervalMs,
      Math.ceil(merged.monitorTimeoutMs / LOOKS_EACH_TIMEOUT),
    ),
    slowLagEntries: Math.min(merged.slowLagEntries, merged.evictLagEntries),
    retention: Object.assign({}, DEFAULT_RETENTION, ...layers.map(({ retention }) => retention)) as Retention,
  };
}

/** Throws a TypeError if a property that `layer` sets would have to give way. */
export function refuseClash(layer: Layer, inForce: Properties): void {
  const limits = {
    minReplicas: 'replicas',
    slowLagEntries: 'evictLagEntries',
  } as const;
  for (const [name, limit] of Object.entries(limits)) {
    const value = layer[name as keyof typeof limits] ?? 0;
    if (value > inForce[limit]) refuseValue(name, `at most ${limit} (${inForce[limit]})`, value);
  }
}

/** The layers that lie above the service's own, as the log holds them. */
export interface Configuration {
  readonly creation: Layer;
  readonly live: Layer;
  /** Set for a group that was created on a running node. It runs at each start, without being named. */
  readonly isCreated?: true;
}

export const UNCONFIGURED: Configuration = { creation: {}, live: {} };
