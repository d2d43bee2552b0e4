/** A service's `static lockstep`. The defaults decide how a log replays, so they are part of its format. */
import { countOf, fieldsOf, type Layer, layerOf, PROPERTY_NAMES, refuseValue } from '../base/properties.js';
import { listOf } from '../base/text.js';
import type { Description } from '../realm/outside/realm.js';
import { concurrent, type Rules, serial } from '../scheduler/policies.js';

export interface Options extends Rules {
  readonly threads: 'request' | 'caller' | 'key';
  readonly reads: readonly string[];
  readonly bootstrapReplies: 'caller' | 'callee';
  /** What it sets of its group's properties. */
  readonly layer: Layer;
}

const DEFAULT_NUMBERS = { maxThreads: 1024, operationTimeoutMs: 60_000, checkpointHoldMs: 1000 };
const OWN = ['scheduling', 'threads', 'reads', 'bootstrapReplies', ...Object.keys(DEFAULT_NUMBERS)];

function threadsOf(value: unknown): Options['threads'] {
  if (value === undefined) return 'request';
  if (value === 'request' || value === 'caller') return value;
  if (typeof value === 'object' && value !== null && 'function' in value) return 'key';
  return refuseValue('lockstep.threads', "'request', 'caller' or a function that gives a key", value);
}

/** Throws a TypeError that names the option at fault. */
export function optionsOf({ options, open }: Description): Options {
  const fields = fieldsOf(options, 'lockstep.', [...OWN, ...PROPERTY_NAMES]);
  const { scheduling = 'serial', reads = [], bootstrapReplies = 'caller' } = fields;
  if (scheduling !== 'serial' && scheduling !== 'concurrent') {
    refuseValue('lockstep.scheduling', "'serial' or 'concurrent'", scheduling);
  }
  for (const name of ['threads', 'maxThreads']) {
    if (scheduling === 'serial' && name in fields)
      throw new TypeError(`lockstep.${name} needs scheduling: 'concurrent'.`);
  }
  if (!Array.isArray(reads) || !reads.every((name) => open.includes(name as string))) {
    refuseValue('lockstep.reads', `a list of the service's methods (${listOf(open)})`, reads);
  }
  if (bootstrapReplies !== 'caller' && bootstrapReplies !== 'callee')
    refuseValue('lockstep.bootstrapReplies', "'caller' or 'callee'", bootstrapReplies);
  const count = (name: keyof typeof DEFAULT_NUMBERS): number =>
    countOf(fields[name] ?? DEFAULT_NUMBERS[name], `lockstep.${name}`);
  return {
    policy: scheduling === 'serial' ? serial : concurrent(count('maxThreads')),
    threads: threadsOf(fields.threads),
    operationTimeoutMs: count('operationTimeoutMs'),
    checkpointHoldMs: count('checkpointHoldMs'),
    reads: reads as string[],
    bootstrapReplies,
    layer: layerOf(
      Object.fromEntries(Object.entries(fields).filter(([name]) => !OWN.includes(name))),
      'lockstep.',
    ),
  };
}
