/** The fields of etcd's messages that Lockstep uses. A key is declared as a string, which has the same bytes. */
import protobuf from 'protobufjs';
import type { Change, Condition, Operation, Pair, Transacted, Transaction } from '../../base/etcd.js';

const { root } = protobuf.parse(`
  syntax = "proto3";
  message Nothing {}
  message Header { int64 revision = 3; }
  message Pair { string key = 1; int64 revision = 3; bytes value = 5; }
  message Get { string key = 1; string end = 2; int64 limit = 3; bool keysOnly = 8; }
  message Put { string key = 1; bytes value = 2; int64 lease = 3; }
  message Delete { string key = 1; string end = 2; }
  message Operation { oneof which { Get get = 1; Put put = 2; Delete delete = 3; } }
  message Condition { int32 target = 2; string key = 3; oneof of { int64 revision = 6; } string end = 64; }
  message Transaction { repeated Condition when = 1; repeated Operation run = 2; repeated Operation otherwise = 3; }
  message Found { repeated Pair pairs = 2; }
  message Result { Found found = 1; }
  message Transacted { Header header = 1; bool held = 2; repeated Result results = 3; }
  message Compact { int64 revision = 1; }
  message Grant { int64 seconds = 1; int64 lease = 2; }
  message Lease { int64 lease = 1; }
  message Renewed { int64 seconds = 3; }
  message Watch { message From { string key = 1; string end = 2; int64 revision = 3; } From create = 1; }
  message Event { int32 type = 1; Pair pair = 2; }
  message Watched { bool isCancelled = 4; repeated Event events = 11; }
  message Login { string user = 1; string password = 2; }
  message Token { string token = 2; }
`);

const COMPARES_LAST_CHANGE = 2;
const DELETION = 1;

type Int64 = number | { toNumber(): number };
interface WirePair {
  readonly key: string;
  readonly revision: Int64;
  readonly value: Uint8Array;
}
interface WireTransacted {
  readonly header: { readonly revision: Int64 };
  readonly held: boolean;
  readonly results: readonly { readonly found: { readonly pairs: readonly WirePair[] } | null }[];
}
interface WireWatched {
  readonly isCancelled: boolean;
  readonly events: readonly { readonly type: number; readonly pair: WirePair }[];
}

export interface Method<Response> {
  readonly path: string;
  readonly isStream: boolean;
  readonly encode: (request: object) => Buffer;
  readonly decode: (bytes: Buffer) => Response;
}

function method<Response>(
  path: string,
  names: readonly [request: string, response: string],
  read: (message: never) => Response,
  isStream = false,
): Method<Response> {
  const [request, response] = [root.lookupType(names[0]), root.lookupType(names[1])];
  return {
    path: `/etcdserverpb.${path}`,
    isStream,
    encode: (fields) => request.encode(fields).finish() as Buffer,
    decode: (bytes) => read(response.decode(bytes) as never),
  };
}

const numberOf = (value: Int64): number => (typeof value === 'number' ? value : value.toNumber());
const pairOf = ({ key, value, revision }: WirePair): Pair => ({ key, value, revision: numberOf(revision) });
const nothing = (): void => undefined;

export const TRANSACT = method(
  'KV/Txn',
  ['Transaction', 'Transacted'],
  ({ header, held, results }: WireTransacted): Transacted => ({
    held,
    revision: numberOf(header.revision),
    found: results.flatMap(({ found }) => (found ? [found.pairs.map(pairOf)] : [])),
  }),
);
export const COMPACT = method('KV/Compact', ['Compact', 'Nothing'], nothing);
export const GRANT = method('Lease/LeaseGrant', ['Grant', 'Nothing'], nothing);
export const REVOKE = method('Lease/LeaseRevoke', ['Lease', 'Nothing'], nothing);
export const RENEW = method(
  'Lease/LeaseKeepAlive',
  ['Lease', 'Renewed'],
  ({ seconds }: { seconds: Int64 }) => ({ isAlive: numberOf(seconds) > 0 }),
  true,
);
export const LOG_IN = method(
  'Auth/Authenticate',
  ['Login', 'Token'],
  ({ token }: { token: string }) => token,
);
export const WATCH = method(
  'Watch/Watch',
  ['Watch', 'Watched'],
  ({ isCancelled, events }: WireWatched) => ({
    isCancelled,
    changes: events.map(({ type, pair }): Change => ({
      ...pairOf(pair),
      ...(type === DELETION && { value: undefined }),
    })),
  }),
  true,
);

export function onTheWire({ when = [], run, otherwise = [] }: Transaction): object {
  const wrapped = (operation: Operation): object => ({ [operation.kind]: operation });
  return {
    when: when.map((condition: Condition) => ({ target: COMPARES_LAST_CHANGE, ...condition })),
    run: run.map(wrapped),
    otherwise: otherwise.map(wrapped),
  };
}
