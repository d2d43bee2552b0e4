/** etcd, as the core sees it: the part of the v3 API that 3.4 and later versions share. Nothing here retries. */
import type { Cancel, Clock } from './environment.js';
import { sleep } from './waiting.js';

/** One key, or with `end` all from it up to but not including that. An `end` of `\0` has no limit. */
export interface Span {
  readonly key: string;
  readonly end?: string;
}

export interface Pair {
  readonly key: string;
  readonly value: Uint8Array;
  /** Of its last change. */
  readonly revision: number;
}

/** Holds if every key in the span last changed at this revision; for 0, if there is none. */
export interface Condition extends Span {
  readonly revision: number;
}

export type Operation =
  | { readonly kind: 'put'; readonly key: string; readonly value: Uint8Array; readonly lease?: number }
  | ({ readonly kind: 'delete' } & Span)
  | ({ readonly kind: 'get'; readonly limit?: number; readonly keysOnly?: true } & Span);

/** Atomic and linearizable. */
export interface Transaction {
  readonly when?: readonly Condition[];
  readonly run: readonly Operation[];
  readonly otherwise?: readonly Operation[];
}

export interface Transacted {
  /** Whether the conditions held. */
  readonly held: boolean;
  readonly revision: number;
  /** What each `get` found, in the order of the keys. */
  readonly found: readonly (readonly Pair[])[];
}

/** A key that was deleted has no value. */
export type Change = Omit<Pair, 'value'> & { readonly value: Uint8Array | undefined };

export class EtcdError extends Error {
  constructor(
    /**
     * - `unknown`: the request may have taken effect, or may do so later.
     * - `full`: etcd is over its quota. The request may have taken effect, but will not do so later.
     * - `refused`: it had no effect, and would be refused again.
     */
    readonly kind: 'unknown' | 'full' | 'refused',
    message: string,
  ) {
    super(message);
  }
}

/** Each request is sent once, and fails with an `EtcdError`. After an `unknown` the next goes to another member. */
export interface Etcd {
  transact(transaction: Transaction, timeoutMs: number): Promise<Transacted>;
  /** The caller chooses the id, so granting it again does no harm. */
  grant(lease: number, seconds: number, timeoutMs: number): Promise<void>;
  /** False if the lease has lapsed. */
  renew(lease: number, timeoutMs: number): Promise<boolean>;
  revoke(lease: number, timeoutMs: number): Promise<void>;
  /** Gives every change from this revision on, in order, until it ends: by compaction, or with its connection. */
  watch(span: Span, from: number, changed: (changes: readonly Change[]) => void, ended: () => void): Cancel;
  /** Drops the history before this revision, for every user of that etcd. */
  compact(revision: number, timeoutMs: number): Promise<void>;
  /** Calls back for each member that tells its clock, in milliseconds since 1970, good to a second. */
  askClocks(told: (member: string, now: number) => void, timeoutMs: number): Promise<void>;
}

/** All keys that begin with this, which ends in a slash. */
export function under(prefix: string): Required<Span> {
  return { key: prefix, end: `${prefix.slice(0, -1)}0` };
}

export const get = (span: Span): Operation => ({ kind: 'get', ...span });
export const remove = (span: Span): Operation => ({ kind: 'delete', ...span });
export const putJson = (key: string, value: unknown, lease?: number): Operation => ({
  kind: 'put',
  key,
  value: new TextEncoder().encode(JSON.stringify(value)),
  lease,
});

export function isUnknown(error: unknown): error is EtcdError {
  return error instanceof EtcdError && error.kind === 'unknown';
}

/** A proposal that went to a leader which has just died is never answered, so the first attempts are short. */
const FIRST_TIMEOUT_MS = 500;
const MAX_TIMEOUT_MS = 5000;
const MAX_PAUSE_MS = 100;

/** Tries again after each `unknown`, for as long as `goesOn` says. So the request must do no harm if it takes effect twice. */
export async function insist<Result>(
  clock: Pick<Clock, 'after'>,
  goesOn: (error: EtcdError) => boolean,
  attempt: (timeoutMs: number) => Promise<Result>,
): Promise<Result> {
  for (let failures = 0; ; failures++) {
    try {
      return await attempt(Math.min(FIRST_TIMEOUT_MS * 1.25 ** Math.max(0, failures - 4), MAX_TIMEOUT_MS));
    } catch (error) {
      if (!isUnknown(error) || !goesOn(error)) throw error;
      await sleep(clock, Math.min(20 * failures, MAX_PAUSE_MS));
      if (!goesOn(error)) throw error;
    }
  }
}

/** `insist`, for one transaction. */
export function insistOn(
  { etcd, clock, goesOn }: { etcd: Etcd; clock: Pick<Clock, 'after'>; goesOn: (error: EtcdError) => boolean },
  transaction: Transaction,
): Promise<Transacted> {
  return insist(clock, goesOn, (timeoutMs) => etcd.transact(transaction, timeoutMs));
}
