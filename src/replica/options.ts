/** A service's `static lockstep`. The defaults decide how a log replays, so they are part of its format. */
import type { Retention } from '../base/service-options.js';
import { listOf } from '../base/text.js';
import type { Description } from '../realm/outside/realm.js';
import { concurrent, type Rules, serial } from '../scheduler/policies.js';

export interface Options extends Rules {
  readonly threads: 'request' | 'caller' | 'key';
  readonly retention: Retention;
}

export const DEFAULT_RETENTION: Retention = {
  keepMs: 24 * 60 * 60 * 1000,
  keepAtLeastMs: 30_000,
  maxKeys: 2_000_000,
  maxSessions: 100_000,
  maxReplyBytes: 32 * 1024 * 1024,
};
const DEFAULT_NUMBERS = { maxThreads: 1024, operationTimeoutMs: 60_000, checkpointHoldMs: 1000 };
const MAX_KEYS = 32_000_000;
const MAX_REPLY_BYTES = 128 * 1024 * 1024;

function fail(name: string, expected: string, value: unknown): never {
  throw new TypeError(`${name} must be ${expected}, not ${JSON.stringify(value)}.`);
}

function fieldsOf(value: unknown, name: string, known: readonly string[]): Record<string, unknown> {
  if (value === undefined) return {};
  if (typeof value !== 'object' || value === null || Array.isArray(value)) fail(name, 'an object', value);
  const unknown = Object.keys(value).find((key) => !known.includes(key));
  if (unknown !== undefined)
    throw new TypeError(`${name}.${unknown} is not an option. There are: ${listOf(known)}.`);
  return value as Record<string, unknown>;
}

function numbers<Numbers extends object>(
  fields: Record<string, unknown>,
  name: string,
  defaults: Numbers,
): Numbers {
  const entries = Object.entries(defaults).map(([key, fallback]: [string, unknown]) => {
    const value = fields[key] ?? fallback;
    if (!Number.isSafeInteger(value) || (value as number) < 1)
      fail(`${name}.${key}`, 'a whole number above 0', value);
    return [key, value];
  });
  return Object.fromEntries(entries) as Numbers;
}

function retentionOf(value: unknown): Retention {
  const name = 'lockstep.retention';
  const retention = numbers(fieldsOf(value, name, Object.keys(DEFAULT_RETENTION)), name, DEFAULT_RETENTION);
  if (retention.maxKeys > MAX_KEYS) fail(`${name}.maxKeys`, `at most ${MAX_KEYS}`, retention.maxKeys);
  if (retention.maxReplyBytes > MAX_REPLY_BYTES) {
    fail(`${name}.maxReplyBytes`, `at most ${MAX_REPLY_BYTES}`, retention.maxReplyBytes);
  }
  return retention;
}

function threadsOf(value: unknown): Options['threads'] {
  if (value === undefined) return 'request';
  if (value === 'request' || value === 'caller') return value;
  if (typeof value === 'object' && value !== null && 'function' in value) return 'key';
  return fail('lockstep.threads', "'request', 'caller' or a function that gives a key", value);
}

/** Throws a TypeError that names the option at fault. */
export function optionsOf({ options, open }: Description): Options {
  const known = ['scheduling', 'threads', 'reads', 'retention', ...Object.keys(DEFAULT_NUMBERS)];
  const fields = fieldsOf(options, 'lockstep', known);
  const { scheduling = 'serial', reads = [] } = fields;
  if (scheduling !== 'serial' && scheduling !== 'concurrent') {
    fail('lockstep.scheduling', "'serial' or 'concurrent'", scheduling);
  }
  for (const name of ['threads', 'maxThreads']) {
    if (scheduling === 'serial' && name in fields)
      throw new TypeError(`lockstep.${name} needs scheduling: 'concurrent'.`);
  }
  if (!Array.isArray(reads) || !reads.every((name) => open.includes(name as string))) {
    fail('lockstep.reads', `a list of the service's methods (${listOf(open)})`, reads);
  }
  const { maxThreads, ...timeouts } = numbers(fields, 'lockstep', DEFAULT_NUMBERS);
  return {
    policy: scheduling === 'serial' ? serial : concurrent(maxThreads),
    threads: threadsOf(fields.threads),
    retention: retentionOf(fields.retention),
    ...timeouts,
  };
}
