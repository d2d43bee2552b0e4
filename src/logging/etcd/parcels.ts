/** A record, a checkpoint or a bundle as etcd holds it. A large one lies in parts, since a request takes 1.5 MiB at most. */
import { crc32 } from 'node:zlib';
import { type Operation, type Pair, remove, under } from '../../base/etcd.js';
import { tooNew } from '../entries.js';
import { damagedKey, ETCD_FORMAT, type Keys } from './keys.js';

export const INLINE_BYTES = 128 * 1024;
const PART_BYTES = 1024 * 1024;
const AT = { checksum: 1, count: 5, parts: 9, epoch: 13, serial: 21, payload: 29 } as const;

export interface Parcel {
  /** Of entries, in a record. */
  readonly count: number;
  readonly payload: Uint8Array;
}

/** Tells a parcel's parts from those of an earlier one under that key, which may have been given up halfway. */
export interface Tag {
  readonly epoch: number;
  readonly serial: number;
}

const viewOf = (bytes: Uint8Array): Buffer => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
/** The payload comes first, because Node gives 0 for some empty arrays whatever went before. */
const checksumOf = (value: Uint8Array, payload: Uint8Array): number =>
  crc32(value.subarray(AT.count, AT.payload), crc32(payload));
export const partsOf = ({ data }: Keys, name: string): string => `${data}parts/${name}`;
const folderOf = (keys: Keys, name: string, { epoch, serial }: Tag): string =>
  `${partsOf(keys, name)}/${epoch}.${serial}/`;

/** The transactions that store it, in order. It can be read only after the last. */
export function wrap(keys: Keys, name: string, tag: Tag, { count, payload }: Parcel): Operation[][] {
  const parts = payload.length <= INLINE_BYTES ? 0 : Math.ceil(payload.length / PART_BYTES);
  const value = Buffer.allocUnsafe(AT.payload + (parts === 0 ? payload.length : 0));
  value[0] = ETCD_FORMAT;
  value.writeUInt32LE(count, AT.count);
  value.writeUInt32LE(parts, AT.parts);
  value.writeDoubleLE(tag.epoch, AT.epoch);
  value.writeDoubleLE(tag.serial, AT.serial);
  if (parts === 0) value.set(payload, AT.payload);
  value.writeUInt32LE(checksumOf(value, payload), AT.checksum);
  const steps = Array.from({ length: parts }, (_, part): Operation[] => [
    {
      kind: 'put',
      key: `${folderOf(keys, name, tag)}${part}`,
      value: payload.subarray(part * PART_BYTES, (part + 1) * PART_BYTES),
    },
  ]);
  return [...steps.slice(0, -1), [...(steps.at(-1) ?? []), { kind: 'put', key: keys.data + name, value }]];
}

/** Deletes the parts of every other parcel that this key has had. */
export function tidy(keys: Keys, name: string, tag: Tag): Operation[] {
  const [all, own] = [under(`${partsOf(keys, name)}/`), under(folderOf(keys, name, tag))];
  return [remove({ key: all.key, end: own.key }), remove({ key: own.end, end: all.end })];
}

export function partKeysOf(keys: Keys, { key, value }: Pair): string[] {
  if (value.length < AT.payload || value[0] === 0) throw damagedKey(key, 'it has no header');
  if (value[0] !== ETCD_FORMAT) throw tooNew(`The key ${key} in etcd has format ${value[0] ?? 0}`);
  const header = viewOf(value);
  const length = header.readUInt32LE(AT.parts);
  if (length === 0) return [];
  if (length > 2 ** 32 / PART_BYTES) throw damagedKey(key, `it claims ${length} parts`);
  const tag = { epoch: header.readDoubleLE(AT.epoch), serial: header.readDoubleLE(AT.serial) };
  return Array.from({ length }, (_, part) => `${folderOf(keys, key.slice(keys.data.length), tag)}${part}`);
}

/** The payload has a buffer of its own. */
export function unwrap({ key, value }: Pair, parts: readonly Uint8Array[]): Parcel {
  const header = viewOf(value);
  const pieces = [value.subarray(AT.payload), ...parts];
  const payload = new Uint8Array(pieces.reduce((bytes, { length }) => bytes + length, 0));
  pieces.reduce((at, piece) => (payload.set(piece, at), at + piece.length), 0);
  if (header.readUInt32LE(AT.checksum) !== checksumOf(value, payload))
    throw damagedKey(key, 'it fails its checksum');
  return { count: header.readUInt32LE(AT.count), payload };
}
