/** Where a group's data lies in etcd. docs/formats.md describes the keys and their values. */
import { LockstepError } from '../../base/errors.js';
import { type Operation, type Pair, remove, under } from '../../base/etcd.js';
import { tooNew } from '../entries.js';

export const ETCD_FORMAT = 1;

export interface Keys {
  /** Its revision is the epoch: each opening rewrites it, and every write is made on condition that none has. */
  readonly epoch: string;
  /** Every write rewrites it, on condition that no other has. So a request that is sent twice takes effect once. */
  readonly head: string;
  /** All else begins with this. */
  readonly data: string;
}

export interface Head {
  readonly first: number;
  readonly last: number;
  /** About what the log takes in etcd. */
  readonly bytes: number;
  /** Which write this is of: the epoch, and its number in that. */
  readonly epoch: number;
  readonly write: number;
}

export const headsIn = (prefix: string): string => `${prefix}heads/`;

export function keysOf(prefix: string, group: string): Keys {
  const data = `${prefix}data/${group}/`;
  return { epoch: `${data}epoch`, head: headsIn(prefix) + group, data };
}

export function discarding({ head, data }: Keys): Operation[] {
  return [remove({ key: head }), remove(under(data))];
}

/** Sorts as the number does. */
export const sortable = (position: number): string => String(position).padStart(16, '0');

export function damagedKey(key: string, reason: string): LockstepError {
  return new LockstepError('data-damaged', `The key ${key} in etcd is damaged: ${reason}.`);
}

/** A value that is JSON with a `format`. */
export function fieldsIn({ key, value }: Pick<Pair, 'key' | 'value'>): object {
  let fields: { format?: unknown };
  try {
    fields = Object(JSON.parse(new TextDecoder().decode(value))) as object;
  } catch {
    throw damagedKey(key, 'it is not JSON');
  }
  if (typeof fields.format !== 'number') throw damagedKey(key, 'it names no format');
  if (fields.format !== ETCD_FORMAT) throw tooNew(`The key ${key} in etcd has format ${fields.format}`);
  return fields;
}

export function headIn(pair: Pair | undefined): Head {
  return pair ? (fieldsIn(pair) as Head) : { first: 1, last: 0, bytes: 0, epoch: 0, write: 0 };
}
