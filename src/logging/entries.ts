/** What a log record holds. docs/formats.md describes the bytes. */
import { Packr } from 'msgpackr';
import { LockstepError } from '../base/errors.js';
import type { GroupIdentity, Identity } from '../base/identity.js';
import type { Configuration } from '../base/properties.js';
import type { Reply } from '../base/reply.js';
import type { Trace } from '../base/tracing.js';

/**
 * The version of these bytes and of their meaning: the scheduler's rules, the limits and defaults that a service
 * can observe, and the order of microtasks in the realm.
 */
export const LOG_FORMAT = 1;

export interface Genesis {
  readonly kind: 'genesis';
  /** See `groupNameOf`. */
  readonly id: string;
  /** Secret. Hex digits. */
  readonly seed: string;
  readonly code: string;
  readonly engine: string;
  /** Only in the bootstrap of an upgrade: how many there have been with this one, and the time of the group's genesis. */
  readonly upgrade?: { readonly generation: number; readonly origin: number };
}

/** One piece of service code that a replica runs: the entry that it runs in, and how many ran before it in that entry. */
export interface Step {
  readonly position: number;
  readonly count: number;
}

/** Leaves out a step that never ended. */
export interface Skip {
  readonly kind: 'skip';
  readonly step: Step;
  /** If given, the step began an operation that hung later, in this entry. None of it runs, but it keeps its place until then. */
  readonly until?: number;
  /** If the step is a timer's, the realm lets go of its callback. Older logs lack this, and replay as they ran. */
  readonly clearsTimer?: true;
}

/** Whether digests that were made for this position, before one of these skips, no longer hold. */
export function isErased(position: number, skips: readonly Skip[]): boolean {
  return skips.some(({ step, until = 0 }) => step.position <= position && position < until);
}

export type Purpose = 'checkpoint' | 'update' | 'transfer';

export type Entry =
  | Genesis
  /** A node has started again on this log. */
  | { readonly kind: 'restart'; readonly engine: string }
  | {
      readonly kind: 'call';
      readonly method: string;
      readonly args: string;
      readonly identity: Identity | GroupIdentity;
      /** It goes with the entry as far as the log, and is not stored. */
      readonly trace?: Trace | undefined;
    }
  | { readonly kind: 'reply'; readonly call: number; readonly reply: Reply }
  | { readonly kind: 'open-session'; readonly nonce: string }
  | { readonly kind: 'close-session'; readonly session: string }
  | {
      readonly kind: 'probe';
      readonly group: string;
      readonly call: number;
      readonly threads: readonly string[];
      readonly story: string;
    }
  /** Nothing but the passing of time. */
  | { readonly kind: 'tick' }
  /** Take the state as soon as nothing is suspended. */
  | { readonly kind: 'marker'; readonly purpose: Purpose }
  /** Switch to this code as soon as nothing is suspended. `bootstrap` is the batch that its bootstrap consumed. */
  | { readonly kind: 'upgrade'; readonly code: string; readonly bootstrap: Uint8Array }
  | { readonly kind: 'configure'; readonly configuration: Configuration }
  | Skip
  /** A replica has got past this position, however long it took. */
  | { readonly kind: 'completed'; readonly through: number }
  /** The host's clock has jumped forward, so the time since the last entry says nothing of how much has passed. */
  | { readonly kind: 'leap' };

export interface TimedEntry {
  readonly time: number;
  readonly entry: Entry;
}

/** What most replicas had computed at an earlier position. Whoever replays the log must get the same. */
export interface Witness {
  readonly of: 'output' | 'state';
  readonly position: number;
  readonly digest: string;
}

export interface Batch {
  readonly witnesses: readonly Witness[];
  readonly entries: readonly TimedEntry[];
}

const packr = new Packr({ useRecords: false });

// The first field of a stored entry. Never reuse a number.
const GENESIS = 0;
const RESTART = 1;
const CALL = 2;
const KEYED_CALL = 3;
const SESSION_CALL = 4;
const GROUP_CALL = 5;
const REPLY = 6;
const OPEN_SESSION = 7;
const CLOSE_SESSION = 8;
const PROBE = 9;
const TICK = 10;
const MARKER = 11;
const LEAP = 12;
const UPGRADE = 13;
const CONFIGURE = 14;
const SKIP = 15;
const COMPLETED = 16;

type Row =
  | [
      typeof GENESIS,
      number,
      id: string,
      seed: string,
      code: string,
      engine: string,
      generation?: number,
      origin?: number,
    ]
  | [typeof RESTART, number, engine: string]
  | [typeof CALL, number, method: string, args: string]
  | [typeof KEYED_CALL, number, method: string, args: string, key: string]
  | [
      typeof SESSION_CALL,
      number,
      method: string,
      args: string,
      session: string,
      sequence: number,
      floor: number,
    ]
  | [typeof GROUP_CALL, number, string, string, string, number, number, readonly number[], readonly string[]]
  | [typeof REPLY, number, call: number, reply: Reply]
  | [typeof OPEN_SESSION, number, nonce: string]
  | [typeof CLOSE_SESSION, number, session: string]
  | [typeof PROBE, number, group: string, call: number, threads: readonly string[], story: string]
  | [typeof TICK, number]
  | [typeof MARKER, number, Purpose]
  | [typeof UPGRADE, number, code: string, bootstrap: Uint8Array]
  | [typeof CONFIGURE, number, json: string]
  | [typeof SKIP, number, position: number, count: number, until: number, clearsTimer?: 1]
  | [typeof COMPLETED, number, through: number]
  | [typeof LEAP, number];

type Stored = [format: number, time: number, witnesses: [Witness['of'], number, string][], rows: Row[]];

function rowOf(entry: Entry, offsetMs: number): Row {
  switch (entry.kind) {
    case 'genesis': {
      const { id, seed, code, engine, upgrade } = entry;
      return upgrade
        ? [GENESIS, offsetMs, id, seed, code, engine, upgrade.generation, upgrade.origin]
        : [GENESIS, offsetMs, id, seed, code, engine];
    }
    case 'restart':
      return [RESTART, offsetMs, entry.engine];
    case 'call':
      return callRow(offsetMs, entry.method, entry.args, entry.identity);
    case 'reply':
      return [REPLY, offsetMs, entry.call, entry.reply];
    case 'open-session':
      return [OPEN_SESSION, offsetMs, entry.nonce];
    case 'close-session':
      return [CLOSE_SESSION, offsetMs, entry.session];
    case 'probe':
      return [PROBE, offsetMs, entry.group, entry.call, entry.threads, entry.story];
    case 'tick':
      return [TICK, offsetMs];
    case 'marker':
      return [MARKER, offsetMs, entry.purpose];
    case 'upgrade':
      return [UPGRADE, offsetMs, entry.code, entry.bootstrap];
    case 'configure':
      return [CONFIGURE, offsetMs, JSON.stringify(entry.configuration)];
    case 'skip': {
      const { step, until = 0, clearsTimer } = entry;
      const row = [SKIP, offsetMs, step.position, step.count, until] as const;
      return clearsTimer ? [...row, 1] : [...row];
    }
    case 'completed':
      return [COMPLETED, offsetMs, entry.through];
    case 'leap':
      return [LEAP, offsetMs];
  }
}

function callRow(offsetMs: number, method: string, args: string, from: Identity | GroupIdentity): Row {
  switch (from.kind) {
    case 'none':
      return [CALL, offsetMs, method, args];
    case 'key':
      return [KEYED_CALL, offsetMs, method, args, from.key];
    case 'session':
      return [SESSION_CALL, offsetMs, method, args, from.session, from.sequence, from.floor];
    case 'group':
      return [
        GROUP_CALL,
        offsetMs,
        method,
        args,
        from.group,
        from.call,
        from.after,
        from.acknowledged,
        from.ancestry,
      ];
  }
}

function entryOf(row: Row): Entry {
  switch (row[0]) {
    case GENESIS: {
      const [, , id, seed, code, engine, generation, origin = 0] = row;
      return {
        kind: 'genesis',
        id,
        seed,
        code,
        engine,
        ...(generation === undefined ? {} : { upgrade: { generation, origin } }),
      };
    }
    case RESTART:
      return { kind: 'restart', engine: row[2] };
    case CALL:
      return { kind: 'call', method: row[2], args: row[3], identity: { kind: 'none' } };
    case KEYED_CALL:
      return { kind: 'call', method: row[2], args: row[3], identity: { kind: 'key', key: row[4] } };
    case SESSION_CALL: {
      const identity = { kind: 'session', session: row[4], sequence: row[5], floor: row[6] } as const;
      return { kind: 'call', method: row[2], args: row[3], identity };
    }
    case GROUP_CALL: {
      const [, , method, args, group, call, after, acknowledged, ancestry] = row;
      return {
        kind: 'call',
        method,
        args,
        identity: { kind: 'group', group, call, after, acknowledged, ancestry },
      };
    }
    case REPLY:
      return { kind: 'reply', call: row[2], reply: row[3] };
    case OPEN_SESSION:
      return { kind: 'open-session', nonce: row[2] };
    case CLOSE_SESSION:
      return { kind: 'close-session', session: row[2] };
    case PROBE:
      return { kind: 'probe', group: row[2], call: row[3], threads: row[4], story: row[5] };
    case TICK:
      return { kind: 'tick' };
    case MARKER:
      return { kind: 'marker', purpose: row[2] };
    case UPGRADE:
      return { kind: 'upgrade', code: row[2], bootstrap: row[3] };
    case CONFIGURE:
      return { kind: 'configure', configuration: JSON.parse(row[2]) as Configuration };
    case SKIP:
      return {
        kind: 'skip',
        step: { position: row[2], count: row[3] },
        until: row[4] || undefined,
        ...(row[5] && { clearsTimer: true }),
      };
    case COMPLETED:
      return { kind: 'completed', through: row[2] };
    case LEAP:
      return { kind: 'leap' };
    default:
      throw tooNew('The log has an unknown kind of entry');
  }
}

export function tooNew(what: string): LockstepError {
  return new LockstepError(
    'data-too-new',
    `${what}: a newer Lockstep wrote it. Use that version, or a later one.`,
  );
}

/** The bytes have a buffer of their own, so sending them to a thread copies no more than they hold. */
export function encodeBatch({ witnesses, entries }: Batch): Uint8Array {
  const base = entries[0]?.time ?? 0;
  const stored: Stored = [
    LOG_FORMAT,
    base,
    witnesses.map(({ of, position, digest }) => [of, position, digest]),
    entries.map(({ time, entry }) => rowOf(entry, time - base)),
  ];
  return new Uint8Array(packr.pack(stored));
}

/** Lets calls in a row have the very same string for their method and session, which is then hashed only once. */
function shareNames(rows: readonly Row[]): void {
  let method = '';
  let session = '';
  for (const row of rows) {
    if (row[0] !== CALL && row[0] !== KEYED_CALL && row[0] !== SESSION_CALL) continue;
    if (row[2] === method) row[2] = method;
    else method = row[2];
    if (row[0] !== SESSION_CALL) continue;
    if (row[4] === session) row[4] = session;
    else session = row[4];
  }
}

export function decodeBatch(payload: Uint8Array): Batch {
  const [format, base, witnesses, rows] = packr.unpack(payload) as Stored;
  if (format !== LOG_FORMAT) throw tooNew(`The log has entries of format ${format}`);
  shareNames(rows);
  return {
    witnesses: witnesses.map(([of, position, digest]) => ({ of, position, digest })),
    entries: rows.map((row) => ({ time: base + row[1], entry: entryOf(row) })),
  };
}
