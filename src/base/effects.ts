/**
 * An effect is a call to a group that doesn't exist. So it waits in the replicated outbox, leaves once, and is sent
 * again after a restart until its reply is in the log. What is here runs on both sides of the realm's edge, and is
 * part of the formats of logs and checkpoints.
 */

/** No group can have this name. */
export const EFFECTS = ':effects';
/** The method of the one-way call that stops an effect. Its argument is that effect's id. */
export const ABORT = ':abort';
export const EFFECT_FORMAT = 1;

/** What a `new Piscina()` in a service asked for. Pools that ask for the same share their threads. */
export interface PoolSettings {
  readonly maxThreads: number;
  readonly concurrentTasksPerWorker: number;
  /** Encoded. */
  readonly workerData: string;
  readonly env?: Readonly<Record<string, string>>;
  readonly argv?: readonly string[];
  readonly resourceLimits?: Readonly<Record<string, number>>;
}

/** What is to be run. `module` is a path from the service's folder, or for a task the path that the service gave. */
export type Target =
  | { readonly kind: 'fetch' }
  | { readonly kind: 'function'; readonly module: string; readonly name: string }
  | { readonly kind: 'task'; readonly module: string; readonly name: string; readonly pool: PoolSettings };

/** The host fills in the defaults, so that a change to one changes no replica's output. */
export interface Policy {
  /** For each attempt. The default is 30,000. */
  readonly timeoutMs?: number;
  /** How many more attempts may follow one that fails. The default is 0. */
  readonly retries?: number;
  /** The pause before the first retry. It doubles each time, up to 10 seconds. The default is 200. */
  readonly retryDelayMs?: number;
  /** The size of a result, or of a response's body once it is decompressed. */
  readonly maxResultBytes?: number;
}

/** The arguments of the call. The effect's own stay encoded, so that only the thread that runs it reads them. */
export type EffectCall = readonly [format: number, target: Target, policy: Policy, args: string];

/** The one argument of a fetch. */
export interface FetchRequest {
  readonly url: string;
  readonly method: string;
  readonly headers: [string, string][];
  readonly body: Uint8Array | null;
  readonly redirect: string;
  readonly integrity: string;
}

/** Its result. */
export interface FetchResponse {
  readonly status: number;
  readonly statusText: string;
  readonly url: string;
  readonly redirected: boolean;
  readonly headers: [string, string][];
  /** In base64. */
  readonly body: string | null;
}

export interface CurrentEffect {
  /** A UUID that is the same for every attempt of this effect, also after a crash, and for no other effect. */
  readonly idempotencyKey: string;
  /** From 1. It starts again at 1 after a restart of the node. */
  readonly attempt: number;
  /** Aborted once nobody waits for this attempt: at its time-out, when the service aborts it, or when the node stops. */
  readonly signal: AbortSignal;
}

/** A thread that runs effects has a function under this key of its global object, which gives the `CurrentEffect`. */
export const CURRENT_EFFECT = Symbol.for('lockstep.currentEffect');

export function effectCallOf(args: string): EffectCall {
  return JSON.parse(args) as EffectCall;
}

/** What messages, and a test's fakes, call it. */
export function labelOf(target: Target): string {
  if (target.kind === 'fetch') return 'fetch';
  if (target.name !== 'default') return target.name;
  return target.module.slice(target.module.lastIndexOf('/') + 1).replace(/\.\w+$/, '');
}
